//! Writes BPF instructions, so that building reserv takes no compiler for them.

use std::os::fd::{AsRawFd, BorrowedFd};

pub type Code = Vec<[u8; 8]>;

#[derive(Clone, Copy)]
pub struct Register(pub u8);

/// Calls return in this one. They take their arguments in 1 to 5 and spoil those, and keep 6 to 9.
pub const RESULT: Register = Register(0);
pub const STACK: Register = Register(10);

#[derive(Clone, Copy)]
pub enum Operand {
    Register(Register),
    Number(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<i32> for Operand {
    fn from(number: i32) -> Self {
        Self::Number(number)
    }
}

#[derive(Clone, Copy)]
pub enum Operation {
    Add = 0x07,
    Subtract = 0x17,
    Multiply = 0x27,
    And = 0x57,
    ShiftRight = 0x77,
    ShiftLeft = 0x67,
    Set = 0xb7,
}

/// Comparisons are signed.
#[derive(Clone, Copy)]
pub enum Condition {
    Equal = 0x15,
    NotEqual = 0x55,
    Greater = 0x65,
    Less = 0xc5,
}

/// The kernel's helper functions.
#[derive(Clone, Copy)]
pub enum Helper {
    MapLookup = 1,
    MapUpdate = 2,
    MapDelete = 3,
    CurrentTask = 14,
    CurrentTaskAddress = 35,
    ReadKernel = 113,
    ReadKernelString = 115,
    RingReserve = 131,
    RingSubmit = 132,
}

/// A jump that has yet to be given its target.
#[must_use]
pub struct Jump(usize);

#[derive(Default)]
pub struct Assembler {
    code: Code,
    exits: Vec<Jump>,
}

impl Assembler {
    fn emit(&mut self, code: u8, to: Register, from: Register, offset: i16, number: i32) {
        let registers = if cfg!(target_endian = "little") { from.0 << 4 | to.0 } else { to.0 << 4 | from.0 };
        let [a, b] = offset.to_ne_bytes();
        let [c, d, e, f] = number.to_ne_bytes();
        self.code.push([code, registers, a, b, c, d, e, f]);
    }

    fn emit_with(&mut self, code: u8, to: Register, operand: Operand) {
        match operand {
            Operand::Register(from) => self.emit(code | 0x08, to, from, 0, 0),
            Operand::Number(number) => self.emit(code, to, RESULT, 0, number),
        }
    }

    pub fn apply(&mut self, operation: Operation, to: Register, operand: impl Into<Operand>) {
        self.emit_with(operation as u8, to, operand.into());
    }

    pub fn set(&mut self, to: Register, operand: impl Into<Operand>) {
        self.apply(Operation::Set, to, operand);
    }

    pub fn set_address(&mut self, to: Register, base: Register, offset: i16) {
        self.set(to, base);
        self.apply(Operation::Add, to, i32::from(offset));
    }

    pub fn set_map(&mut self, to: Register, map: BorrowedFd) {
        self.emit(0x18, to, Register(1), 0, map.as_raw_fd());
        self.emit(0, RESULT, RESULT, 0, 0);
    }

    pub fn load(&mut self, to: Register, base: Register, offset: i16) {
        self.emit(0x79, to, base, offset, 0);
    }

    pub fn load_32_bits(&mut self, to: Register, base: Register, offset: i16) {
        self.emit(0x61, to, base, offset, 0);
    }

    pub fn load_16_bits(&mut self, to: Register, base: Register, offset: i16) {
        self.emit(0x69, to, base, offset, 0);
    }

    pub fn store(&mut self, base: Register, offset: i16, value: impl Into<Operand>) {
        match value.into() {
            Operand::Register(from) => self.emit(0x7b, base, from, offset, 0),
            Operand::Number(number) => self.emit(0x7a, base, RESULT, offset, number),
        }
    }

    pub fn call(&mut self, helper: Helper) {
        self.emit(0x85, RESULT, RESULT, 0, helper as i32);
    }

    pub fn jump_if(&mut self, left: Register, condition: Condition, right: impl Into<Operand>) -> Jump {
        self.emit_with(condition as u8, left, right.into());
        Jump(self.code.len() - 1)
    }

    /// Has these jumps go to the next instruction.
    pub fn land(&mut self, jumps: impl IntoIterator<Item = Jump>) {
        for Jump(from) in jumps {
            let distance = (self.code.len() - from - 1) as i16;
            self.code[from][2..4].copy_from_slice(&distance.to_ne_bytes());
        }
    }

    pub fn exit_if(&mut self, left: Register, condition: Condition, right: impl Into<Operand>) {
        let jump = self.jump_if(left, condition, right);
        self.exits.push(jump);
    }

    pub fn exit(&mut self) {
        self.set(RESULT, 0);
        self.emit(0x95, RESULT, RESULT, 0, 0);
    }

    pub fn finish(mut self) -> Code {
        let exits = std::mem::take(&mut self.exits);
        self.land(exits);
        self.exit();
        self.code
    }
}
