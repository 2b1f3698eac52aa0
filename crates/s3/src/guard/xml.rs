//! Bounds an XML body, and refuses what s3s would misread. Well-formedness is for the parser.

use s3s::{S3Result, s3_error};

/// Enough for 10,000 parts with checksums, or 1,000 keys of the greatest length.
pub(super) const MAX_BYTES: u64 = 4 << 20;
const MAX_ELEMENTS: u64 = 60_000;
const MAX_DEPTH: usize = 16;
const MAX_NAME_BYTES: usize = 48;

pub(super) fn check_size(bytes: u64) -> S3Result<()> {
    if bytes > MAX_BYTES {
        return Err(s3_error!(
            MaxMessageLengthExceeded,
            "An XML body may have at most {MAX_BYTES} bytes."
        ));
    }
    Ok(())
}

/// s3s skips any other child of these roots. With a misspelt one, a request would succeed and lock nothing.
const CHILDREN: [(&str, &[&str]); 7] = [
    ("LegalHold", &["Status"]),
    ("ObjectLockConfiguration", &["ObjectLockEnabled", "Rule"]),
    ("OwnershipControls", &["Rule"]),
    (
        "PublicAccessBlockConfiguration",
        &[
            "BlockPublicAcls",
            "BlockPublicPolicy",
            "IgnorePublicAcls",
            "RestrictPublicBuckets",
        ],
    ),
    ("ServerSideEncryptionConfiguration", &["Rule"]),
    ("Retention", &["Mode", "RetainUntilDate"]),
    ("VersioningConfiguration", &["MfaDelete", "Status"]),
];

/// What the text after a start tag may hold.
#[derive(Clone, Copy, Default)]
enum Text {
    #[default]
    Any,
    /// s3s stops at the first byte that is no digit, so that 1,000 days would be 1.
    Number,
    /// s3s skips text where it expects elements, so that a filter would match everything.
    Blank,
}

impl Text {
    fn after(name: &[u8]) -> Self {
        match name {
            b"Days" | b"DaysAfterInitiation" | b"MaxAgeSeconds" | b"PartNumber" | b"Size" => Self::Number,
            b"ObjectSizeGreaterThan" | b"ObjectSizeLessThan" => Self::Number,
            b"NoncurrentDays" | b"NewerNoncurrentVersions" | b"Years" => Self::Number,
            b"Filter" | b"And" | b"Tags" | b"Retention" => Self::Blank,
            _ => Self::Any,
        }
    }

    fn check(self, byte: u8) -> S3Result<()> {
        match self {
            Self::Number if !byte.is_ascii_digit() && byte != b'-' => {
                Err(s3_error!(MalformedXML, "A number may have only digits."))
            }
            Self::Blank if !byte.is_ascii_whitespace() => Err(s3_error!(
                MalformedXML,
                "Filter, And, Tags and Retention hold elements, and no text."
            )),
            _ => Ok(()),
        }
    }
}

#[derive(Default)]
pub(super) struct Scanner {
    bytes: u64,
    elements: u64,
    depth: usize,
    last: u8,
    /// So far, while inside a start tag.
    tag: Option<Vec<u8>>,
    text: Text,
    /// Its name and its children, if it is among [`CHILDREN`].
    root: Option<(&'static str, &'static [&'static str])>,
}

impl Scanner {
    /// The most that what has been scanned takes once it is parsed.
    pub(super) fn memory_bytes(&self) -> u64 {
        2 * self.bytes + 512 * self.elements
    }

    pub(super) fn scan(&mut self, bytes: &[u8]) -> S3Result<()> {
        for &byte in bytes {
            let previous = std::mem::replace(&mut self.last, byte);
            match (previous, byte) {
                (b'<', b'/') | (b'/', b'>') => self.close()?,
                // s3s drops a CDATA section, which could turn a rule's prefix into one that matches everything.
                (b'<', b'!') => return Err(s3_error!(MalformedXML, "CDATA, comments and DTDs are not supported.")),
                (b'<', b'?') => {}
                (b'<', _) => self.open(byte)?,
                (_, b'<') => self.text = Text::Any,
                _ => self.follow(byte)?,
            }
        }
        self.bytes = self.bytes.saturating_add(bytes.len() as u64);
        check_size(self.bytes)
    }

    fn open(&mut self, first: u8) -> S3Result<()> {
        if self.depth == MAX_DEPTH || self.elements == MAX_ELEMENTS {
            return Err(s3_error!(
                MalformedXML,
                "XML may nest {MAX_DEPTH} deep, and have {MAX_ELEMENTS} elements."
            ));
        }
        self.depth += 1;
        self.elements += 1;
        self.tag = Some(vec![first]);
        Ok(())
    }

    fn close(&mut self) -> S3Result<()> {
        self.end_tag()?;
        self.depth = self.depth.saturating_sub(1);
        self.text = Text::Any;
        Ok(())
    }

    /// At the `>` of a start tag, or of an empty element.
    fn end_tag(&mut self) -> S3Result<()> {
        let Some(tag) = self.tag.take() else { return Ok(()) };
        let ends_name = |byte: &u8| byte.is_ascii_whitespace() || *byte == b'/';
        let name = tag.split(ends_name).next().unwrap_or_default();
        self.text = Text::after(name);

        let is_named = |known: &str| known.as_bytes() == name;
        match (self.depth, self.root) {
            (1, None) => self.root = CHILDREN.into_iter().find(|(root, _)| is_named(root)),
            (2, Some((root, children))) if !children.iter().copied().any(is_named) => {
                let children = children.join(" and ");
                return Err(s3_error!(MalformedXML, "{root} may hold only {children}."));
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes a byte of a start tag, or of the text after one.
    fn follow(&mut self, byte: u8) -> S3Result<()> {
        let Some(tag) = &mut self.tag else {
            return self.text.check(byte);
        };
        if byte == b'>' {
            self.end_tag()?;
        } else if tag.len() < MAX_NAME_BYTES {
            tag.push(byte);
        }
        Ok(())
    }
}
