//! Runs a seccomp filter, which is a classic BPF program, on one system call.

use core::ffi::{c_int, c_long};
use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_IMM, BPF_JMP, BPF_LD, BPF_LDX, BPF_MEM, BPF_MISC, BPF_RET};
use libc::{BPF_ST, BPF_STX, BPF_X, sock_filter};

/// `AUDIT_ARCH_*`. On another processor a filter finds a foreign call, and the broker stays off.
const ARCHITECTURE: u32 = cfg_select! {
    target_arch = "x86_64" => 0xc000_003e,
    target_arch = "aarch64" => 0xc000_00b7,
    target_arch = "x86" => 0x4000_0003,
    target_arch = "arm" => 0x4000_0028,
    target_arch = "riscv64" => 0xc000_00f3,
    _ => 0,
};

/// Whether the call would run or return an error, and not raise a signal.
pub fn is_survivable(program: &[sock_filter], number: c_long, arguments: [c_int; 6]) -> bool {
    let call = libc::seccomp_data {
        nr: number as c_int,
        arch: ARCHITECTURE,
        instruction_pointer: 0,
        args: arguments.map(|argument| argument as usize as u64),
    };
    // SAFETY: the structure is these sixteen words, with no padding.
    let words = unsafe { core::mem::transmute::<libc::seccomp_data, [u32; 16]>(call) };
    let harmless = [
        libc::SECCOMP_RET_ALLOW,
        libc::SECCOMP_RET_LOG,
        libc::SECCOMP_RET_ERRNO,
        libc::SECCOMP_RET_TRACE,
        libc::SECCOMP_RET_USER_NOTIF,
    ];
    run(program, &words).is_some_and(|verdict| harmless.contains(&(verdict & libc::SECCOMP_RET_ACTION_FULL)))
}

/// `None` for an instruction that it does not know. Jumps only go forward, so it ends.
fn run(program: &[sock_filter], input: &[u32; 16]) -> Option<u32> {
    let mut accumulator = 0;
    let mut index = 0;
    let mut memory = [0; 16];
    let mut steps = program.iter();
    loop {
        let step = steps.next()?;
        let code = u32::from(step.code);
        let operand = if code & BPF_X != 0 { index } else { step.k };
        let load = || match code & 0xe0 {
            BPF_IMM => Some(step.k),
            BPF_ABS => input.get(step.k as usize / 4).copied(),
            BPF_MEM => memory.get(step.k as usize).copied(),
            _ => None,
        };
        match code & 0x07 {
            BPF_LD => accumulator = load()?,
            BPF_LDX => index = load()?,
            BPF_ST => *memory.get_mut(step.k as usize)? = accumulator,
            BPF_STX => *memory.get_mut(step.k as usize)? = index,
            BPF_ALU => accumulator = calculate(code & 0xf0, accumulator, operand)?,
            BPF_JMP => steps = steps.as_slice().get(jump(step, accumulator, operand)?..)?.iter(),
            BPF_RET => return Some(if code & BPF_A != 0 { accumulator } else { step.k }),
            BPF_MISC if code & libc::BPF_TXA != 0 => accumulator = index,
            _ => index = accumulator,
        }
    }
}

fn calculate(operation: u32, left: u32, right: u32) -> Option<u32> {
    match operation {
        libc::BPF_ADD => Some(left.wrapping_add(right)),
        libc::BPF_SUB => Some(left.wrapping_sub(right)),
        libc::BPF_AND => Some(left & right),
        libc::BPF_OR => Some(left | right),
        libc::BPF_XOR => Some(left ^ right),
        libc::BPF_LSH => left.checked_shl(right),
        libc::BPF_RSH => left.checked_shr(right),
        _ => None,
    }
}

/// How many instructions to skip.
fn jump(step: &sock_filter, left: u32, right: u32) -> Option<usize> {
    let holds = match u32::from(step.code) & 0xf0 {
        libc::BPF_JA => return Some(step.k as usize),
        libc::BPF_JEQ => left == right,
        libc::BPF_JGT => left > right,
        libc::BPF_JGE => left >= right,
        libc::BPF_JSET => left & right != 0,
        _ => return None,
    };
    Some(if holds { step.jt } else { step.jf }.into())
}
