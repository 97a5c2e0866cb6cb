//! Fetches one file, so that a cut download goes on where it stopped and a corrupted one never reaches the cache.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use reqwest::{Method, StatusCode};
use sha2::Sha256;
use tacit_core::{Error, storage};

use crate::hub::{Hub, Setback, header};
use crate::transfer::{Transfer, causes, hex};

pub struct Download<'a> {
    pub url: &'a str,
    pub path: &'a Path,
    /// Where its bytes are kept until all have come.
    pub partial: &'a Path,
    pub sha256: Option<&'a str>,
}

impl Download<'_> {
    /// Fetches it unless it is there. Of several processes that want it, one fetches and the others wait.
    pub fn fetch(&self, hub: &Hub) -> Result<(), Setback> {
        let folders = [self.path, self.partial].into_iter().filter_map(Path::parent).try_for_each(fs::create_dir_all);
        let mut file =
            folders.and_then(|()| storage::wait_for_file(self.partial)).map_err(|cause| self.unwritable(cause))?;
        let fetched = if self.path.is_file() { Ok(false) } else { self.fill(&mut file, hub).map(|()| true) };
        if let Ok(true) = fetched {
            return file
                .sync_all()
                .and_then(|()| fs::rename(self.partial, self.path))
                .map_err(|cause| self.unwritable(cause));
        }
        if fetched.is_ok() || file.metadata().is_ok_and(|about| about.len() == 0) {
            let _ = fs::remove_file(self.partial);
        }
        fetched.map(drop)
    }

    fn fill(&self, file: &mut File, hub: &Hub) -> Result<(), Setback> {
        let had_some = file.metadata().is_ok_and(|about| about.len() > 0);
        hub.with_retries(|| self.append(file, hub))?;
        let Some(expected) = self.sha256 else { return Ok(()) };
        let mut digest = Sha256::default();
        file.rewind().and_then(|()| io::copy(file, &mut digest)).map_err(|cause| self.unwritable(cause))?;
        let found = hex(digest);
        if found == expected {
            return Ok(());
        }
        file.set_len(0).map_err(|cause| self.unwritable(cause))?;
        if had_some {
            return self.fill(file, hub);
        }
        Err(Setback::Fatal(Error::Input(format!(
            "the download of {} has the checksum {found} and not {expected}; try again, or use another source",
            self.name()
        ))))
    }

    /// Adds what `file` lacks, as far as one request gets.
    fn append(&self, file: &mut File, hub: &Hub) -> Result<(), Setback> {
        let had = file.seek(SeekFrom::End(0)).map_err(|cause| self.unwritable(cause))?;
        let response = match hub.request(Method::GET, self.url, had) {
            Err(Setback::Refused(StatusCode::RANGE_NOT_SATISFIABLE, _)) => hub.request(Method::GET, self.url, 0),
            response => response,
        };
        let mut response = response?.ok_or(Setback::Refused(StatusCode::NOT_FOUND, None))?;
        let goes_on =
            header(&response, "content-range").is_some_and(|range| range.starts_with(&format!("bytes {had}-")));
        let start = match response.status() {
            StatusCode::PARTIAL_CONTENT if goes_on => had,
            // A server may ignore the range.
            StatusCode::OK => 0,
            status => return Err(Setback::Refused(status, None)),
        };
        file.set_len(start).and_then(|()| file.seek(SeekFrom::End(0))).map_err(|cause| self.unwritable(cause))?;

        let total = response.content_length().map(|rest| start + rest);
        let mut transfer = Transfer { name: &self.name(), done: start, total, ended: false };
        let mut buffer = vec![0; 1 << 18];
        while !transfer.ended {
            let read = response.read(&mut buffer);
            let count = *read.as_ref().unwrap_or(&0);
            transfer.done += count as u64;
            transfer.ended = count == 0;
            hub.display.iter().for_each(|display| display(transfer));
            read.map_err(|cause| Setback::Cut(transfer.done, causes(&cause)))?;
            file.write_all(&buffer[..count]).map_err(|cause| self.unwritable(cause))?;
        }
        Ok(())
    }

    fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into()
    }

    fn unwritable(&self, cause: io::Error) -> Setback {
        Setback::Fatal(Error::writing(self.path, cause))
    }
}
