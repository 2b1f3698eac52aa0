//! Takes lines from requests, and writes them on a thread of its own. No request waits for the log's disk: past a bound,
//! lines are dropped and counted, and the log says so where they are missing.

use std::{
    io,
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::{Condvar, Mutex};
use prometheus::{IntCounter, Registry};

use crate::{event::Event, sink::Sink};

const MAX_WAITING_BYTES: usize = 16 << 20;
/// Lines gather for this long after a write, so that a busy log makes few.
const PAUSE: Duration = Duration::from_millis(10);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const FLUSH_WITHIN: Duration = Duration::from_secs(5);

/// Clones share it. The default keeps nothing.
#[derive(Clone, Default)]
pub struct AuditLog {
    shared: Option<Arc<Shared>>,
    cluster: Option<Arc<str>>,
}

struct Shared {
    waiting: Mutex<Waiting>,
    changed: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct Waiting {
    lines: Vec<u8>,
    is_writing: bool,
}

impl AuditLog {
    /// Appends to the file, or with `-` writes to standard output.
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut sink = Sink::open(path)?;
        Self::start(move |lines| sink.write(lines))
    }

    fn start(write: impl FnMut(&[u8]) -> io::Result<()> + Send + 'static) -> io::Result<Self> {
        let dropped = IntCounter::new(
            "reweave_audit_dropped_total",
            "Lines that the audit log has lost, since it could not be written fast enough or at all.",
        );
        let shared = Arc::new(Shared {
            waiting: Mutex::default(),
            changed: Condvar::new(),
            dropped: dropped.map_err(io::Error::other)?,
        });
        let writer = shared.clone();
        thread::Builder::new()
            .name("audit".into())
            .spawn(move || writer.run(write))?;
        Ok(Self {
            shared: Some(shared),
            cluster: None,
        })
    }

    /// The same log, for a process that serves several clusters. Its lines say which.
    pub fn for_cluster(&self, name: &str) -> Self {
        Self {
            shared: self.shared.clone(),
            cluster: Some(name.into()),
        }
    }

    pub fn is_on(&self) -> bool {
        self.shared.is_some()
    }

    pub fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        self.shared
            .iter()
            .try_for_each(|shared| registry.register(Box::new(shared.dropped.clone())))
    }

    pub fn record(&self, event: &Event) {
        let Some(shared) = &self.shared else { return };
        let line = event.line(SystemTime::now(), self.cluster.as_deref());
        let mut waiting = shared.waiting.lock();
        if waiting.lines.len() + line.len() > MAX_WAITING_BYTES {
            return shared.dropped.inc();
        }
        waiting.lines.extend_from_slice(&line);
        shared.changed.notify_all();
    }

    /// Waits a few seconds at most for all lines to be written. Call it before the process ends.
    pub fn flush(&self) {
        let Some(shared) = &self.shared else { return };
        let is_busy = |waiting: &mut Waiting| waiting.is_writing || !waiting.lines.is_empty();
        let deadline = Instant::now() + FLUSH_WITHIN;
        shared
            .changed
            .wait_while_until(&mut shared.waiting.lock(), is_busy, deadline);
    }
}

impl Shared {
    fn run(&self, mut write: impl FnMut(&[u8]) -> io::Result<()>) {
        let mut reported = 0;
        loop {
            let mut lines = self.next_lines();
            let dropped = self.dropped.get();
            if dropped > reported {
                let mut gap = Event::new("audit", "Dropped");
                gap.error = Some(format!("{} lines were lost", dropped - reported));
                lines.extend(gap.line(SystemTime::now(), None));
                reported = dropped;
            }
            // A write that failed may have got part of the way, so the next try begins a new line.
            let mut start: &[u8] = b"";
            while let Err(error) = write(&[start, &lines].concat()) {
                if start.is_empty() {
                    tracing::error!("cannot write the audit log: {error}");
                }
                start = b"\n";
                thread::sleep(RETRY_AFTER);
            }
            thread::sleep(PAUSE);
        }
    }

    fn next_lines(&self) -> Vec<u8> {
        let mut waiting = self.waiting.lock();
        waiting.is_writing = false;
        self.changed.notify_all();
        self.changed
            .wait_while(&mut waiting, |waiting| waiting.lines.is_empty());
        waiting.is_writing = true;
        std::mem::take(&mut waiting.lines)
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, sync::mpsc};

    use serde_json::Value;

    use super::*;

    fn about(key: &str) -> Event {
        let mut event = Event::new("s3", "GetObject");
        event.key = Some(key.into());
        event
    }

    fn parse(text: &str) -> Vec<Value> {
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[test]
    fn a_clients_text_stays_in_its_field_and_a_log_that_was_moved_is_begun_again() {
        let dir = tempfile::tempdir().unwrap();
        let [path, moved] = ["audit", "audit.1"].map(|name| dir.path().join(name));
        let log = AuditLog::open(&path).unwrap();
        let forged = "a\"}\n{\"caller\":\"root";
        log.record(&about(forged));
        log.flush();
        fs::rename(&path, &moved).unwrap();
        log.record(&about(&"é".repeat(5000)));
        log.flush();

        let keys = |path| {
            Vec::from_iter(
                parse(&fs::read_to_string(path).unwrap())
                    .iter()
                    .map(|line| line["key"].clone()),
            )
        };
        assert_eq!(keys(&moved), [forged]);
        assert_eq!(keys(&path), ["é".repeat(1024)]);
    }

    #[test]
    fn a_stuck_log_holds_nobody_up_and_says_how_many_lines_it_lost() {
        const EVENTS: usize = 20_000;
        let (sender, written) = mpsc::sync_channel(0);
        let log = AuditLog::start(move |lines| sender.send(lines.to_vec()).map_err(io::Error::other)).unwrap();
        let event = about(&"a".repeat(2000));
        (0..EVENTS).for_each(|_| log.record(&event));
        let dropped = log.shared.as_ref().unwrap().dropped.get() as usize;
        assert!(dropped > 0);

        let mut kept = 0;
        let mut said = 0;
        while kept + said < EVENTS {
            let lines = written.recv_timeout(Duration::from_secs(60)).unwrap();
            for line in parse(str::from_utf8(&lines).unwrap()) {
                match line["error"]
                    .as_str()
                    .and_then(|error| error.strip_suffix(" lines were lost"))
                {
                    Some(count) => said += count.parse::<usize>().unwrap(),
                    None => kept += 1,
                }
            }
        }
        assert_eq!((kept, said), (EVENTS - dropped, dropped));
    }
}
