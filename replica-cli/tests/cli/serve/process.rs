//! A running `replica serve`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustix::process::{Pid, Signal, kill_process};

use super::client::Client;
use crate::folder::Folder;
pub use crate::support::{FIRST, SECOND, assert_mentions, eventually, journals, until};

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.0)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Starting {
    pub process: Process,
    log: PathBuf,
}

pub struct Served {
    pub process: Process,
    pub client: Client,
    pub metrics_url: Option<String>,
    pub gateway: Option<Client>,
    /// What it prints after its addresses.
    pub stdout: BufReader<ChildStdout>,
    log: PathBuf,
}

impl std::ops::Deref for Served {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Folder {
    /// Anybody may manage it, unless the flags say who may or name an address beyond loopback.
    pub fn serve(&self, flags: &[&str]) -> Served {
        self.begin_serving(flags).wait()
    }

    /// With no flags but these, and a free port.
    pub fn serve_exactly(&self, flags: &[&str]) -> Served {
        self.spawn(&mut self.command(&exact_args(flags))).wait()
    }

    pub fn begin_serving(&self, flags: &[&str]) -> Starting {
        self.spawn(&mut self.command(&serve_args(flags)))
    }

    pub fn spawn(&self, command: &mut Command) -> Starting {
        static STARTS: AtomicU32 = AtomicU32::new(0);
        let log = self.path(&format!("serve-{}.log", STARTS.fetch_add(1, Relaxed)));
        let child = command.stdout(Stdio::piped()).stderr(File::create(&log).unwrap()).spawn();
        Starting { process: Process(child.unwrap()), log }
    }

    /// The standard error of a server that must refuse to start.
    #[track_caller]
    pub fn refusal(&self, flags: &[&str]) -> String {
        let Err(mut starting) = self.begin_serving(flags).try_wait() else { panic!("it started") };
        assert_eq!(starting.process.0.wait().unwrap().code(), Some(2), "{}", starting.log());
        starting.log()
    }
}

pub fn serve_args<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    let decides = |flag: &&str| ["--creators", "--dev"].contains(flag) || flag.contains("0.0.0.0");
    let creators = if flags.iter().any(decides) { &[][..] } else { &["--creators", "anyone"] };
    exact_args(&[flags, creators].concat())
}

fn exact_args<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    let listen = if flags.contains(&"--listen") { &[][..] } else { &["--listen", "127.0.0.1:0"] };
    [&["serve"], listen, flags].concat()
}

impl Starting {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn wait(self) -> Served {
        self.try_wait().unwrap_or_else(|ended| panic!("it did not start:\n{}", ended.log()))
    }

    pub fn try_wait(mut self) -> Result<Served, Self> {
        let (mut metrics_url, mut gateway) = (None, None);
        let mut stdout = BufReader::new(self.process.0.stdout.take().unwrap());
        while let Some(line) = (&mut stdout).lines().next() {
            match line.unwrap().split_once(" on ").unwrap() {
                ("metrics", url) => metrics_url = Some(url.to_owned()),
                ("gateway", url) => gateway = Some(Client::new(url)),
                (_, url) => {
                    let client = Client::new(&url.replace("0.0.0.0", "127.0.0.1"));
                    let Self { process, log } = self;
                    return Ok(Served { process, client, metrics_url, gateway, stdout, log });
                }
            }
        }
        Err(self)
    }
}

impl Served {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn stop(mut self) {
        self.process.signal(Signal::TERM);
        assert!(self.process.0.wait().unwrap().success(), "{}", self.log());
    }

    pub fn kill(self) {}
}
