//! The virtual machine for scenarios that need a whole kernel to themselves.
//!
//! [`run`] takes a closure and runs it in the VM, by starting this same program there. The guest sees
//! the host's files but cannot change them, and has no way out but [`Machine::host_port`].
//! The scenarios of one program take
//! turns in one boot; after a failure the next gets a new one.
//!
//! The guest has a clock of its own, which counts its instructions and skips the time in which it is idle. Its disks
//! are modelled inside it. So the load on the host changes how long a scenario takes, but not what it measures.
//!
//! What a test or benchmark does *before* a call of [`run`] is done again in the guest, where earlier
//! calls only return their results. So keep set-up inside the closure, or in [`on_host`].

mod drive;
mod guest;
mod host;
mod kernel;
mod qemu;
mod volume;

use std::cell::RefCell;
use std::process::ExitStatus;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use crate::in_vm::inside;
use crate::{Scratch, quoted};
pub use drive::{Drive, Profile};
pub use guest::{Guest, Throttle};
use host::Vm;
pub use kernel::Linux;
pub use volume::Volume;

/// Starts a message to the host within the guest's output. `agent.sh` prints it too.
const MARK: char = '\x1e';
/// The file in the guest that has the results of a thread's earlier scenarios.
const EARLIER: &str = "/.reserv-vm/earlier";

/// Beyond this much memory in VMs that wait for another scenario, the oldest make way for a new one.
const IDLE_MEBIBYTES: u32 = 4096;

thread_local! {
    /// What this thread's scenarios have returned so far.
    static RESULTS: RefCell<Vec<Value>> = const { RefCell::new(Vec::new()) };
}

/// Runs `scenario` in the default [`Machine`], and returns its result.
#[track_caller]
pub fn run<T: Serialize + DeserializeOwned>(scenario: impl FnOnce(&Guest) -> T) -> T {
    Machine::default().run(scenario)
}

/// Runs `work` on the host only. In the guest the call returns the same result, for later scenarios to use.
pub fn on_host<T: Serialize + DeserializeOwned>(work: impl FnOnce() -> T) -> T {
    remember(replayed().unwrap_or_else(|| serde_json::to_value(work()).unwrap()))
}

fn remember<T: DeserializeOwned>(result: Value) -> T {
    RESULTS.with_borrow_mut(|results| results.push(result.clone()));
    serde_json::from_value(result).expect("the result does not survive JSON")
}

/// In the guest, what the present call returned on the host, if it has been made there.
fn replayed() -> Option<Value> {
    static RESULTS_ON_HOST: LazyLock<Vec<Value>> = LazyLock::new(|| match inside() {
        true => serde_json::from_slice(&std::fs::read(EARLIER).unwrap()).unwrap(),
        false => Vec::new(),
    });
    RESULTS_ON_HOST.get(RESULTS.with_borrow(Vec::len)).cloned()
}

/// [`Machine::description`] of the default machine.
pub fn description() -> String {
    Machine::default().description()
}

/// A kind of VM. Scenarios that ask for the same kind share a boot.
#[derive(Clone, PartialEq)]
pub struct Machine {
    pub linux: Linux,
    /// A spinning disk beside the others, or as many as the volume takes.
    pub spindle: Option<Profile>,
    pub volume: Volume,
    /// Whether OpenZFS is built for its kernel.
    pub has_zfs: bool,
    /// The speed of its one core, as a power of two. A slower core makes a busy second quicker to emulate.
    pub nanoseconds_per_instruction: u32,
    pub mebibytes: u32,
    /// Whether the cpu and blkio controllers are on cgroup v1, beside an empty v2 tree.
    pub cgroup_v1: bool,
    /// Whether systemd is PID 1, with D-Bus and logind.
    pub systemd: bool,
    /// A TCP port on the host's loopback. The guest reaches it, and nothing else, at [`Guest::host_address`].
    pub host_port: Option<u16>,
    /// How long one scenario may take on the host's clock.
    pub limit: Duration,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            linux: Linux::Stock,
            spindle: None,
            volume: Volume::Disk,
            has_zfs: false,
            nanoseconds_per_instruction: 1,
            mebibytes: 1024,
            cgroup_v1: false,
            systemd: false,
            host_port: None,
            limit: Duration::from_secs(600),
        }
    }
}

impl Machine {
    /// The default machine with another kernel.
    pub fn with(linux: Linux) -> Self {
        Self { linux, ..Self::default() }
    }

    /// The default machine, for scenarios that keep the CPU busy.
    pub fn with_slow_core() -> Self {
        Self { nanoseconds_per_instruction: 8, ..Self::default() }
    }

    /// The same with half of that speed, for scenarios that keep it busy for minutes.
    pub fn with_slowest_core() -> Self {
        Self { nanoseconds_per_instruction: 16, ..Self::default() }
    }

    /// The guest's kernel and how it is run, for a benchmark's heading. It is empty in the guest.
    pub fn description(&self) -> String {
        if inside() {
            return String::new();
        }
        let version = kernel::Kernel::get(self.linux, false).version;
        format!("Linux {version}, {} million instructions a second", 1000 / self.nanoseconds_per_instruction)
    }

    fn spindles(&self) -> impl Iterator<Item = (Drive, Profile)> {
        self.volume.disks().iter().filter_map(|&name| Some((Drive(name), self.spindle?)))
    }

    /// Runs `scenario` in such a VM, and returns its result. Panics if it does.
    #[track_caller]
    pub fn run<T: Serialize + DeserializeOwned>(&self, scenario: impl FnOnce(&Guest) -> T) -> T {
        remember(if inside() {
            replayed().unwrap_or_else(|| run_and_exit(self, scenario))
        } else {
            self.send()
        })
    }

    #[track_caller]
    fn send(&self) -> Value {
        static BOOTED: Mutex<Vec<(Machine, Vm)>> = Mutex::new(Vec::new());
        let mut booted = BOOTED.lock().unwrap_or_else(PoisonError::into_inner);
        let ready = booted.iter().position(|(machine, _)| machine == self);
        let idle_memory = |booted: &[(Machine, Vm)]| booted.iter().map(|(one, _)| one.mebibytes).sum::<u32>();
        while ready.is_none() && idle_memory(&booted) > IDLE_MEBIBYTES {
            booted.remove(0);
        }
        let mut vm = ready.map_or_else(|| Vm::boot(self), |index| booted.swap_remove(index).1);
        let earlier = vm.offer(&RESULTS.with_borrow(|results| serde_json::to_vec(results).unwrap()));
        match vm.run(&format!("cp {} {EARLIER}; {}", quoted(earlier), this_program_again()), self.limit) {
            Ok(result) => {
                booted.push((self.clone(), vm));
                result
            }
            Err(failure) => panic!("{failure}"),
        }
    }

    /// Runs a one-line shell command in a new VM. It prints its result as `\036result JSON`.
    #[track_caller]
    pub fn shell<T: DeserializeOwned>(&self, job: &str) -> T {
        let result = Vm::boot(self).run(&format!("printf '{MARK}start now\\n'; {job}"), self.limit);
        serde_json::from_value(result.unwrap_or_else(|failure| panic!("{failure}"))).unwrap()
    }

    /// Runs a shell command on the VM's console, joined to this terminal, and then powers off.
    pub fn console(&self, job: &str) -> ExitStatus {
        let scratch = Scratch::new();
        let mut qemu = qemu::command(self, &scratch, job);
        qemu.args(["-chardev", "stdio,id=console,signal=off,mux=on", "-serial", "chardev:console"]);
        qemu.status().expect("cannot run QEMU: install qemu-system-x86")
    }
}

/// The shell command that brings the guest to the calling thread's present scenario.
fn this_program_again() -> String {
    let arguments: Vec<String> = match std::thread::current().name() {
        Some("main") => std::env::args().skip(1).collect(),
        Some(test) => {
            ["--exact", test, "--nocapture", "--include-ignored", "--quiet"].map(String::from).into()
        }
        None => panic!("call vm::run from the test's own thread"),
    };
    let words: Vec<_> = arguments.iter().map(quoted).collect();
    let dir = std::env::current_dir().unwrap();
    let program = std::env::current_exe().unwrap();
    let passed_on = |name| Some(format!("{name}={} ", quoted(std::env::var(name).ok()?)));
    let settings: String =
        ["RESERV_LOG", "RESERV_PROGRAMS", "RESERV_TRACE"].into_iter().filter_map(passed_on).collect();
    format!("cd {}; {settings}exec {} {}", quoted(dir), quoted(program), words.join(" "))
}

fn run_and_exit<T: Serialize>(machine: &Machine, scenario: impl FnOnce(&Guest) -> T) -> ! {
    println!("{MARK}start now");
    let result = scenario(&Guest::fresh(machine));
    println!("{MARK}result {}", serde_json::to_string(&result).unwrap());
    std::process::exit(0)
}
