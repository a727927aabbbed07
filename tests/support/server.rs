//! Real servers, each on a loopback port and in a directory of its own.

use std::path::{Path, PathBuf};
use std::{fs, io, thread};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::client::find_info_field;
use super::process::{AMBERKV, command};
use super::{Client, Exit, Port, Process, Value, Words, wait_for, wait_until, words};

/// How often a start is tried when some other program takes the port first.
const START_ATTEMPTS: usize = 5;
const CONFIG_FILE: &str = "server.conf";

/// How to start a server: `[wrapper] program [config] --bind .. --port .. --dir .. [arguments]`.
#[derive(Clone)]
pub struct Launch {
    program: PathBuf,
    wrapper: Words,
    config: Option<Vec<u8>>,
    directory: Option<PathBuf>,
    arguments: Words,
}

impl Launch {
    /// For any program that starts as `redis-server` does.
    pub fn of(program: impl Into<PathBuf>) -> Self {
        let (wrapper, arguments) = Default::default();
        Self { program: program.into(), wrapper, config: None, directory: None, arguments }
    }

    /// Adds arguments: `.arguments("--appendonly no")`.
    pub fn arguments(self, arguments: impl Into<Words>) -> Self {
        Self { arguments: self.arguments.and(arguments), ..self }
    }

    /// Adds arguments that those given so far override.
    pub fn defaults(self, arguments: impl Into<Words>) -> Self {
        Self { arguments: arguments.into().and(self.arguments), ..self }
    }

    /// Turns off the AOF and automatic snapshots.
    pub fn volatile(self) -> Self {
        self.arguments("--appendonly no --save ''")
    }

    /// Starts from a configuration file with this content.
    pub fn config(self, content: impl AsRef<[u8]>) -> Self {
        Self { config: Some(content.as_ref().to_vec()), ..self }
    }

    /// Runs under another program: `.wrapper("strace -f -o /dev/null")`.
    pub fn wrapper(self, wrapper: impl Into<Words>) -> Self {
        Self { wrapper: wrapper.into(), ..self }
    }

    /// Runs under limits, as `ulimit` takes each of them: `.limited(&["-n 256", "-v 1000000"])`.
    pub fn limited(self, limits: &[&str]) -> Self {
        let script: String = limits.iter().map(|limit| format!("ulimit {limit} && ")).collect();
        self.wrapper(words!["sh", "-c", script + r#"exec "$@""#, "sh"])
    }

    /// Keeps the data in an existing directory, which is not removed afterwards.
    pub fn directory(self, directory: impl AsRef<Path>) -> Self {
        Self { directory: Some(directory.as_ref().to_owned()), ..self }
    }

    /// Starts the server and waits until it has loaded its data.
    #[track_caller]
    pub fn start(self) -> Server {
        started(self.try_start())
    }

    /// Like [`Launch::start`], for a server that may refuse to.
    #[track_caller]
    pub fn try_start(self) -> Result<Server, Exit> {
        let mut attempts = 1;
        loop {
            let mut server = self.clone().spawn();
            match server.wait_until_ready() {
                Ok(()) => return Ok(server),
                Err(exit)
                    if exit.output().contains("already in use") && attempts < START_ATTEMPTS =>
                {
                    attempts += 1;
                }
                Err(exit) => return Err(exit),
            }
        }
    }

    /// Starts the server without waiting, as for one that will not listen on its plain TCP port.
    pub fn spawn(self) -> Server {
        let scratch = TempDir::new().expect("a temporary directory");
        let directory = self.directory.clone().unwrap_or_else(|| {
            let directory = scratch.path().join("data");
            fs::create_dir(&directory).expect("creating the data directory");
            directory
        });
        if let Some(content) = &self.config {
            fs::write(scratch.path().join(CONFIG_FILE), content).expect("writing the config file");
        }
        let place = Place { port: Port::reserve(), directory, scratch };
        let process = self.run_in(&place);
        Server { pid: process.pid(), process, launch: self, place }
    }

    fn run_in(&self, place: &Place) -> Process {
        let line = (self.wrapper.clone())
            .and([&self.program])
            .and(Words::from_iter(self.config.as_ref().map(|_| place.config_path())))
            .and(words!["--bind", "127.0.0.1", "--port", place.port.number()])
            .and(words!["--dir", place.directory])
            .and(self.threads())
            .and(&self.arguments);
        // Redis sorts by the locale.
        Process::spawn(command(&line).current_dir(place.scratch.path()).env("LC_ALL", "C"))
    }

    /// `AMBERKV_IO_THREADS=3` puts every amberkv of a run on I/O threads.
    fn threads(&self) -> Words {
        match std::env::var("AMBERKV_IO_THREADS") {
            Ok(count) if self.program == Path::new(AMBERKV) => words!["--io-threads", count],
            _ => Words::default(),
        }
    }

    /// The last `requirepass` in the configuration file and the arguments.
    fn password(&self) -> Option<Vec<u8>> {
        let config = String::from_utf8_lossy(self.config.as_deref().unwrap_or_default());
        let lines = config.lines().filter(|line| line.trim_start().starts_with("requirepass "));
        let words = lines.fold(Words::default(), Words::and).and(&self.arguments);
        let pair = words.0.windows(2).rfind(|pair| pair[0].ends_with(b"requirepass"))?;
        Some(pair[1].clone())
    }
}

/// What a server keeps across restarts.
struct Place {
    port: Port,
    directory: PathBuf,
    scratch: TempDir,
}

impl Place {
    fn config_path(&self) -> PathBuf {
        self.scratch.path().join(CONFIG_FILE)
    }
}

/// A running server. It is killed on drop, and its output is shown if the test has failed.
pub struct Server {
    process: Process,
    /// The server itself, which under a wrapper is not `process`.
    pid: Pid,
    launch: Launch,
    place: Place,
}

impl Server {
    /// amberkv with its defaults.
    #[track_caller]
    pub fn start() -> Self {
        Self::launch().start()
    }

    /// amberkv with no AOF and no automatic snapshots.
    #[track_caller]
    pub fn volatile() -> Self {
        Self::launch().volatile().start()
    }

    /// amberkv with these arguments.
    #[track_caller]
    pub fn with(arguments: impl Into<Words>) -> Self {
        Self::launch().arguments(arguments).start()
    }

    /// amberkv, yet to be set up and started.
    pub fn launch() -> Launch {
        Launch::of(AMBERKV)
    }

    /// A new connection, in RESP2 and not authenticated.
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.port())
    }

    pub fn port(&self) -> u16 {
        self.place.port.number()
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// The data directory.
    pub fn directory(&self) -> &Path {
        &self.place.directory
    }

    /// The most memory that it has had resident, in bytes.
    pub fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid.as_raw_pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.split_whitespace().next().unwrap().parse::<usize>().unwrap() * 1024
    }

    /// The file that [`Launch::config`] wrote.
    pub fn config_path(&self) -> PathBuf {
        self.place.config_path()
    }

    /// What the server has printed since it was last started.
    pub fn output(&self) -> String {
        self.process.output()
    }

    #[track_caller]
    pub fn wait_for_output(&self, text: &str) {
        wait_until(&format!("the server to print {text:?}"), || self.output().contains(text));
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        assert!(self.process.includes(self.pid), "the server is not running");
        kill_process(self.pid, signal).expect("signalling the server");
    }

    /// Waits for the server to exit by itself.
    #[track_caller]
    pub fn wait(&mut self) -> Exit {
        self.process.wait()
    }

    /// Sends SIGTERM and waits for the exit.
    #[track_caller]
    pub fn terminate(&mut self) -> Exit {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// `kill -9`, if the server is still running. Its port and files are free on return.
    pub fn kill(&mut self) {
        // A wrapper exits only after the server has, so the server goes first.
        if self.process.includes(self.pid) && kill_process(self.pid, Signal::KILL).is_ok() {
            self.wait();
        }
        self.process.kill();
    }

    /// Starts again on the same port and directory, after [`Server::kill`].
    #[track_caller]
    pub fn restart(&mut self) {
        started(self.try_restart());
    }

    /// Like [`Server::restart`], with `arguments` in place of the earlier ones and no wrapper.
    #[track_caller]
    pub fn restart_with(&mut self, arguments: impl Into<Words>) {
        started(self.try_restart_with(arguments));
    }

    /// Like [`Server::restart`], as another program or with other settings.
    #[track_caller]
    pub fn restart_as(&mut self, launch: Launch) {
        self.launch = launch;
        self.restart();
    }

    #[track_caller]
    pub fn try_restart(&mut self) -> Result<(), Exit> {
        self.kill();
        self.process = self.launch.run_in(&self.place);
        self.pid = self.process.pid();
        self.wait_until_ready()
    }

    #[track_caller]
    pub fn try_restart_with(&mut self, arguments: impl Into<Words>) -> Result<(), Exit> {
        self.launch.arguments = arguments.into();
        self.launch.wrapper = Words::default();
        self.try_restart()
    }

    #[track_caller]
    fn wait_until_ready(&mut self) -> Result<(), Exit> {
        self.pid = wait_for("the server to start", || match self.process.exit() {
            Some(exit) => Some(Err(exit)),
            None => self.probe().ok().flatten().map(Ok),
        })?;
        Ok(())
    }

    /// The server's pid once it has loaded. Only INFO is sent until the port is known to be ours.
    fn probe(&self) -> io::Result<Option<Pid>> {
        let mut client = Client::try_connect(self.port())?;
        let mut info = client.try_call("INFO")?;
        let pid = if info.is_error() {
            let Some(pid) = self.listener() else { return Ok(None) };
            if let Some(password) = self.launch.password() {
                client.try_call(words!["AUTH", password])?;
                info = client.try_call("INFO")?;
            }
            Some(pid)
        } else {
            find_info_field(info.text(), "process_id").and_then(parse_pid)
        };
        let is_loading = match &info {
            Value::Error(error) => error.starts_with("LOADING"),
            info => find_info_field(info.text(), "loading") == Some("1"),
        };
        Ok(pid.filter(|&pid| self.process.includes(pid) && !is_loading))
    }

    /// Which of our processes listens on the port, for a server that refuses INFO.
    fn listener(&self) -> Option<Pid> {
        const LISTENING: &str = "0A";
        let port = format!(":{:04X}", self.port());
        let socket = fs::read_to_string("/proc/net/tcp").ok()?.lines().find_map(|line| {
            let columns: Vec<_> = line.split_whitespace().collect();
            let [_, local, _, LISTENING, _, _, _, _, _, inode, ..] = columns[..] else {
                return None;
            };
            local.ends_with(&port).then(|| PathBuf::from(format!("socket:[{inode}]")))
        })?;
        fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
            let pid = parse_pid(entry.file_name().to_str()?)?;
            let ours = self.process.includes(pid).then(|| entry.path().join("fd"))?;
            let mut files = fs::read_dir(ours).ok()?.flatten();
            files.any(|file| fs::read_link(file.path()).is_ok_and(|to| to == socket)).then_some(pid)
        })
    }
}

fn parse_pid(text: &str) -> Option<Pid> {
    Pid::from_raw(text.parse().ok()?)
}

#[track_caller]
fn started<T>(outcome: Result<T, Exit>) -> T {
    match outcome {
        Ok(value) => value,
        Err(exit) => panic!("the server did not start ({}):\n{}", exit.status, exit.output()),
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} on port {}", self.launch.program.display(), self.port())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("---- output of {self:?} ----\n{}", self.output());
        }
    }
}
