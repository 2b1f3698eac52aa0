//! Gets the data key of a new object or of a stored one, and keeps digests secret with it.

use std::time::Duration;

use reweave_catalog::records::{Body, Checksum, Envelope, MasterKey, StoredBucket, StoredObject};
use reweave_encryption::{CustomerKey, DataKey};
use s3s::{S3Error, S3Result, s3_error};
use tokio::time::Instant;

use super::{context::Ops, sse::Wanted};
use crate::{
    error::{OrS3, from_key, from_tampering},
    verifier::Digests,
};

/// A master key may be rotated during an upload that takes longer, and its old version removed.
const REWRAP_AFTER: Duration = Duration::from_secs(5);

/// How an object is to be encrypted, once defaults have been applied.
pub(super) enum Protection {
    None,
    Master(MasterKey),
    Customer(CustomerKey),
}

impl Protection {
    /// Whether an object with this envelope has it already.
    pub(super) fn is_that_of(&self, envelope: Option<&Envelope>) -> bool {
        match (self, envelope) {
            (Self::None, None) => true,
            (Self::Master(key), Some(envelope)) => envelope.master_key() == Some(key),
            (Self::Customer(key), Some(envelope)) => envelope.master.is_none() && key.open(envelope).is_ok(),
            _ => false,
        }
    }
}

/// One object's data key, or none if it is not encrypted.
#[derive(Clone, Default)]
pub(super) struct Cipher {
    pub(super) envelope: Option<Envelope>,
    /// With an envelope and no key, it is good only for leaving secret checksums out.
    key: Option<DataKey>,
    /// When it was wrapped, if it is new.
    made: Option<Instant>,
}

impl Cipher {
    fn new((key, envelope): (DataKey, Envelope)) -> Self {
        Self {
            envelope: Some(envelope),
            key: Some(key),
            made: Some(Instant::now()),
        }
    }

    pub(super) fn locked(envelope: Option<&Envelope>) -> Self {
        Self {
            envelope: envelope.cloned(),
            ..Self::default()
        }
    }

    /// What seals or opens the bytes. `None` if they are stored as they are.
    pub(super) fn key(&self) -> S3Result<Option<&DataKey>> {
        match (&self.envelope, &self.key) {
            (Some(_), None) => Err(needs_customer_key()),
            (_, key) => Ok(key.as_ref()),
        }
    }

    fn key_for_digests(&self) -> S3Result<Option<&DataKey>> {
        match &self.envelope {
            Some(envelope) if envelope.hides_digests() => self.key(),
            _ => Ok(None),
        }
    }

    pub(super) fn can_show_checksums(&self) -> bool {
        self.key_for_digests().is_ok()
    }

    /// As a record keeps them.
    pub(super) fn hide(&self, digests: &Digests) -> S3Result<Digests> {
        Ok(Digests {
            md5: self
                .key_for_digests()?
                .map_or(digests.md5, |key| key.hide_md5(digests.md5)),
            checksum: self.hide_checksum(digests.checksum.clone())?,
        })
    }

    pub(super) fn hide_checksum(&self, mut checksum: Checksum) -> S3Result<Checksum> {
        if let Some(key) = self.key_for_digests()? {
            checksum.value = key.seal_checksum(&checksum.value);
        }
        Ok(checksum)
    }

    /// A record's checksum as its client knows it, unless that takes a key which this lacks.
    pub(super) fn show(&self, checksum: &Option<Checksum>) -> S3Result<Option<Checksum>> {
        let (Some(mut checksum), Ok(key)) = (checksum.clone(), self.key_for_digests()) else {
            return Ok(None);
        };
        if let Some(key) = key {
            checksum.value = key.open_checksum(&checksum.value).map_err(from_tampering)?;
        }
        Ok(Some(checksum))
    }

    /// The record of an object without parts, with no attributes yet.
    pub(super) fn object(&self, digests: &Digests, size: u64, body: Body) -> S3Result<StoredObject> {
        let mut object = self.hide(digests)?.object(size, body);
        object.encryption = self.envelope.clone().map(|envelope| Box::new(envelope.into()));
        Ok(object)
    }
}

impl Ops {
    pub(super) async fn default_key(&self, bucket: &StoredBucket) -> S3Result<Option<MasterKey>> {
        match &bucket.default_encryption {
            Some(key) => Ok(Some(key.clone())),
            None => Ok(self.gateway.rules().await.s3()?.default_encryption),
        }
    }

    pub(super) async fn protection(&self, bucket: &StoredBucket, wanted: &Wanted) -> S3Result<Protection> {
        match (wanted, self.default_key(bucket).await?) {
            (Wanted::Master(key), _) => Ok(Protection::Master(key.clone())),
            (Wanted::Customer(key), _) => Ok(Protection::Customer(key.clone())),
            (Wanted::Default, None) => Ok(Protection::None),
            (Wanted::Default, Some(key)) | (Wanted::DefaultNamed, Some(key @ MasterKey::Named(_))) => {
                Ok(Protection::Master(key))
            }
            (Wanted::DefaultNamed, _) => Err(s3_error!(
                InvalidArgument,
                "aws:kms needs a master key's name in x-amz-server-side-encryption-aws-kms-key-id."
            )),
        }
    }

    pub(super) async fn new_cipher(&self, protection: &Protection) -> S3Result<Cipher> {
        let new = match protection {
            Protection::None => return Ok(Cipher::default()),
            Protection::Master(key) => self.master_keys.new_data_key(key).await.map_err(from_key)?,
            Protection::Customer(key) => key.new_data_key(),
        };
        self.require_second_format("Encryption").await?;
        Ok(Cipher::new(new))
    }

    /// For when the bytes are stored, so that the record names a version of the master key that is current.
    pub(super) async fn refresh(&self, mut cipher: Cipher) -> S3Result<Cipher> {
        let master = cipher.envelope.as_ref().and_then(Envelope::master_key);
        if let Some((master, key)) = master.zip(cipher.key.as_ref())
            && cipher.made.is_some_and(|made| made.elapsed() > REWRAP_AFTER)
        {
            cipher.envelope = Some(self.master_keys.wrap(master, key).await.map_err(from_key)?);
        }
        Ok(cipher)
    }

    /// For reading or adding bytes. `customer` is the key that the request has sent, if any.
    pub(super) async fn cipher(&self, envelope: Option<&Envelope>, customer: Option<CustomerKey>) -> S3Result<Cipher> {
        let opened = match (envelope, customer) {
            (None, None) => return Ok(Cipher::default()),
            (Some(envelope), None) if envelope.master.is_some() => self.master_keys.open(envelope).await,
            (Some(_), None) => return Err(needs_customer_key()),
            (Some(envelope), Some(key)) if envelope.master.is_none() => key.open(envelope),
            (_, Some(_)) => {
                return Err(s3_error!(
                    InvalidRequest,
                    "The object is not encrypted with a client's key, so the request may not send one."
                ));
            }
        };
        Ok(Cipher {
            envelope: envelope.cloned(),
            key: Some(opened.map_err(from_key)?),
            made: None,
        })
    }

    /// For describing an object. A client's key is always checked, and a master key used only for secret checksums.
    pub(super) async fn cipher_to_describe(
        &self,
        envelope: Option<&Envelope>,
        customer: Option<CustomerKey>,
        wants_checksums: bool,
    ) -> S3Result<Cipher> {
        let needs_key =
            |envelope: &Envelope| envelope.master.is_none() || (wants_checksums && envelope.hides_digests());
        if customer.is_some() || envelope.is_some_and(needs_key) {
            return self.cipher(envelope, customer).await;
        }
        Ok(Cipher::locked(envelope))
    }

    /// For an upload's parts, which S3 lists and joins without the client's key.
    pub(super) async fn cipher_for_parts(
        &self,
        envelope: Option<&Envelope>,
        customer: Option<CustomerKey>,
    ) -> S3Result<Cipher> {
        if customer.is_none() && envelope.is_some_and(|envelope| envelope.master.is_none()) {
            return Ok(Cipher::locked(envelope));
        }
        self.cipher_to_describe(envelope, customer, true).await
    }
}

pub(super) fn needs_customer_key() -> S3Error {
    s3_error!(
        InvalidRequest,
        "The object is encrypted with a client's own key, which this request must send."
    )
}
