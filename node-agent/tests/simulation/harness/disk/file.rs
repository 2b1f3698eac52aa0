//! An open file on a simulated disk.

use std::{
    io::{self, ErrorKind},
    sync::Arc,
};

use parking_lot::Mutex;
use reweave_volume::{BLOCK, DiskFile};

use super::{
    fault::{Call, EIO, ENOSPC},
    state::{Contents, State},
};

pub(super) struct SimFile {
    pub(super) disk: Arc<Mutex<State>>,
    pub(super) contents: Arc<Mutex<Contents>>,
}

impl SimFile {
    fn admit(&self, call: Call) -> io::Result<()> {
        self.disk.lock().fault.admit(call)?;
        self.contents.lock().admit(call)
    }

    fn can_grow_by(&self, bytes: usize) -> bool {
        let disk = self.disk.lock();
        disk.capacity_bytes
            .is_none_or(|capacity| disk.used_bytes() + bytes as u64 <= capacity)
    }
}

impl DiskFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.admit(Call::Read)?;
        if buffer.len().is_multiple_of(BLOCK) {
            self.disk.lock().read_bytes += buffer.len();
        }
        let contents = self.contents.lock();
        let span = offset as usize..offset as usize + buffer.len();
        let blocks = span.start / BLOCK..span.end.div_ceil(BLOCK);
        if contents.bad_sectors.iter().any(|block| blocks.contains(block)) {
            return Err(io::Error::from_raw_os_error(EIO));
        }
        buffer.copy_from_slice(contents.written.get(span).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.admit(Call::Write)?;
        let span = offset as usize..offset as usize + bytes.len();
        let growth = span.end.saturating_sub(self.contents.lock().written.len());
        if !self.can_grow_by(growth) {
            return Err(io::Error::from_raw_os_error(ENOSPC));
        }
        let written = &mut self.contents.lock().written;
        written.extend(vec![0; growth]);
        written[span].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let outcome = self.admit(Call::Sync);
        let contents = &mut *self.contents.lock();
        if outcome.is_ok() {
            contents.synced.clone_from(&contents.written);
        } else {
            // As on Linux, a failed sync drops the dirty pages, and the next one would succeed.
            contents.written.clone_from(&contents.synced);
        }
        outcome
    }

    fn size(&self) -> io::Result<u64> {
        self.admit(Call::Size)?;
        Ok(self.contents.lock().written.len() as u64)
    }
}
