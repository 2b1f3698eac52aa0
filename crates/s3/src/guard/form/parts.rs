//! Reads a form's fields, within bounds, and then streams its file.

use std::{
    collections::BTreeMap,
    future::poll_fn,
    ops::RangeInclusive,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Poll, ready},
};

use futures::{Stream, StreamExt, stream};
use multer::{Field, Multipart};
use s3s::{S3Error, S3Result, s3_error};

use crate::payload::Frames;

/// Of the names and values of all fields before the file.
const MAX_FIELD_BYTES: usize = 64 << 10;
/// The same with boundaries and headers, of which the parser would hold any amount.
const MAX_BYTES_BEFORE_FILE: usize = 2 * MAX_FIELD_BYTES;

/// By their names in lower case.
pub(super) type Fields = BTreeMap<String, String>;

pub(super) struct Form {
    pub(super) fields: Fields,
    file: Field<'static>,
}

impl Form {
    /// As in S3, whatever follows the file is not read.
    pub(super) async fn read(content_type: &str, frames: Frames) -> S3Result<Self> {
        let boundary = multer::parse_boundary(content_type).map_err(refusal)?;
        let ration = Arc::new(Ration::default());
        let parts = Multipart::new(rationed(frames, ration.clone()), boundary);

        // One frame may bring the fields and much of the file, so only a parser that wants more has had too much.
        let mut reading = pin!(Self::up_to_file(parts));
        let form = poll_fn(|context| match reading.as_mut().poll(context) {
            Poll::Pending if ration.is_spent() => Poll::Ready(Err(too_much())),
            polled => polled,
        })
        .await?;
        ration.is_at_file.store(true, Relaxed);
        Ok(form)
    }

    async fn up_to_file(mut parts: Multipart<'static>) -> S3Result<Self> {
        let mut fields = Fields::new();
        let mut bytes = 0;
        while let Some(part) = parts.next_field().await.map_err(refusal)? {
            let name = part.name().unwrap_or_default().to_ascii_lowercase();
            if name == "file" {
                return Ok(Self { fields, file: part });
            }
            let value = part.bytes().await.map_err(refusal)?;
            bytes += name.len() + value.len();
            if bytes > MAX_FIELD_BYTES {
                return Err(too_much());
            }
            let value = String::from_utf8(value.into());
            let value = value.map_err(|_| s3_error!(InvalidArgument, "The field {name:?} is not UTF-8."))?;
            if !name.starts_with("x-ignore-") && fields.insert(name.clone(), value).is_some() {
                return Err(s3_error!(InvalidArgument, "The field {name:?} stands twice."));
            }
        }
        Err(s3_error!(InvalidArgument, "The form has no field named file."))
    }

    /// Puts the file's name into the key, which a policy then sees as it will be stored.
    pub(super) fn settle_key(&mut self) -> S3Result<String> {
        let path = self.file.file_name().unwrap_or_default();
        let name = path.rsplit(['/', '\\']).next().unwrap_or_default();
        let pattern = self.fields.get("key").map_or("", String::as_str);
        if pattern.matches("${filename}").count().saturating_mul(name.len()) > MAX_FIELD_BYTES {
            return Err(too_much());
        }
        let key = pattern.replace("${filename}", name);
        if key.is_empty() {
            return Err(s3_error!(
                InvalidArgument,
                "The form needs a field named key, before its file."
            ));
        }
        self.fields.insert("key".into(), key.clone());
        Ok(key)
    }

    /// It fails as soon as the file is too large, or at its end if it is too small.
    pub(super) fn into_file(self, sizes: RangeInclusive<u64>) -> Frames {
        let (least, most) = sizes.into_inner();
        let frames = stream::try_unfold((self.file, 0), move |(mut file, before)| async move {
            let frame = file.chunk().await.map_err(refusal)?;
            let len = before + frame.as_ref().map_or(0, |frame| frame.len() as u64);
            match frame {
                _ if len > most => Err(s3_error!(
                    EntityTooLarge,
                    "The form's policy allows at most {most} bytes."
                )),
                None if len < least => Err(s3_error!(
                    EntityTooSmall,
                    "The form's policy asks for at least {least} bytes."
                )),
                frame => Ok(frame.map(|frame| (frame, (file, len)))),
            }
        });
        frames.boxed()
    }
}

/// What the parser has been given.
#[derive(Default)]
struct Ration {
    bytes: AtomicUsize,
    is_at_file: AtomicBool,
}

impl Ration {
    fn is_spent(&self) -> bool {
        !self.is_at_file.load(Relaxed) && self.bytes.load(Relaxed) > MAX_BYTES_BEFORE_FILE
    }
}

/// The parser takes all that is ready, however little is asked of it. So it gets one frame at a time.
fn rationed(mut frames: Frames, ration: Arc<Ration>) -> impl Stream<Item = S3Result<bytes::Bytes>> + Send {
    let mut has_just_given = false;
    stream::poll_fn(move |context| {
        if std::mem::take(&mut has_just_given) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        if ration.is_spent() {
            return Poll::Pending;
        }
        let frame = ready!(frames.poll_next_unpin(context));
        let len = frame.iter().flatten().map(bytes::Bytes::len).sum();
        ration.bytes.fetch_add(len, Relaxed);
        has_just_given = true;
        Poll::Ready(frame)
    })
}

fn too_much() -> S3Error {
    s3_error!(
        MaxPostPreDataLengthExceededError,
        "The fields before the file may have at most {MAX_FIELD_BYTES} bytes."
    )
}

fn refusal(error: multer::Error) -> S3Error {
    if let multer::Error::StreamReadFailed(cause) = error {
        return cause
            .downcast()
            .map_or_else(|_| s3_error!(IncompleteBody), |ours| *ours);
    }
    s3_error!(MalformedPOSTRequest, "The body is not a whole multipart/form-data.")
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use futures::TryStreamExt;
    use s3s::S3ErrorCode;

    use super::*;

    const KIND: &str = "multipart/form-data; boundary=b";
    const FRAME_SIZES: [usize; 5] = [100, 8 << 10, MAX_BYTES_BEFORE_FILE, 200 << 10, 400 << 10];

    fn part(name: &str, value: &str) -> String {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    }

    fn in_frames(body: &str, size: usize) -> Frames {
        let frames = Vec::from_iter(body.as_bytes().chunks(size).map(Bytes::copy_from_slice));
        stream::iter(frames).map(Ok).boxed()
    }

    #[tokio::test]
    async fn a_form_means_the_same_however_it_is_cut_into_frames() {
        let file = "x".repeat(1 << 20);
        let fields = String::from_iter((0..30).map(|number| part(&format!("field-{number}"), "value")));
        let body = fields + &part("file", &file) + "--b--\r\n";
        for size in FRAME_SIZES {
            let form = Form::read(KIND, in_frames(&body, size)).await.unwrap();
            assert_eq!(form.fields.len(), 30);
            let frames: Vec<_> = form.into_file(0..=u64::MAX).try_collect().await.unwrap();
            assert!(frames.concat() == file.as_bytes(), "{size}");
        }
    }

    #[tokio::test]
    async fn too_much_before_the_file_is_refused_without_waiting_for_its_end() {
        let filler = "x".repeat(500 << 10);
        let starts = [
            "",
            "--b\r\nLong: ",
            "--b\r\nContent-Disposition: form-data; name=a\r\n\r\n",
        ];
        for start in starts {
            for size in FRAME_SIZES {
                let frames = in_frames(&format!("{start}{filler}"), size).chain(stream::pending());
                let error = Form::read(KIND, frames.boxed()).await.err().unwrap();
                assert_eq!(*error.code(), S3ErrorCode::MaxPostPreDataLengthExceededError);
            }
        }
    }
}
