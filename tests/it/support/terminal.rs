//! A command that keeps running, and the lines that it prints.

use std::{
    io::{BufRead, BufReader, Read},
    process::{Child, Command, Stdio},
    sync::mpsc,
};

use super::PATIENCE;

pub struct Terminal {
    pub child: Child,
    output: mpsc::Receiver<String>,
    errors: mpsc::Receiver<String>,
}

fn lines_of(pipe: impl Read + Send + 'static) -> mpsc::Receiver<String> {
    let (lines, printed) = mpsc::channel();
    std::thread::spawn(move || {
        BufReader::new(pipe).lines().map_while(Result::ok).try_for_each(|line| lines.send(line))
    });
    printed
}

impl Terminal {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { output: lines_of(child.stdout.take().unwrap()), errors: lines_of(child.stderr.take().unwrap()), child }
    }

    /// The next line on standard output.
    #[track_caller]
    pub fn line(&mut self) -> String {
        self.output
            .recv_timeout(PATIENCE)
            .unwrap_or_else(|_| panic!("{:?}", self.errors.try_iter().collect::<Vec<_>>()))
    }

    /// The next line on standard error.
    #[track_caller]
    pub fn remark(&mut self) -> String {
        self.errors.recv_timeout(PATIENCE).unwrap()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
