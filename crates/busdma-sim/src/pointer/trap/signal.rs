//! The handler of SIGSEGV.
//!
//! A fault of ours comes from a driver's own access, so serving it is like a call at that point, and may
//! lock and allocate. The rest of this file makes it as like a call as it can be.

use std::{
    arch::naked_asm,
    ffi::{c_int, c_void},
    io, mem, ptr,
    sync::OnceLock,
};

use iced_x86::Register;
use libc::{SIGSEGV, sigaction, siginfo_t, sigset_t, stack_t, ucontext_t};
use parking_lot::Mutex;

/// A function may use this many bytes below its stack pointer.
const RED_ZONE: usize = 128;
const DIRECTION_FLAG: i64 = 1 << 10;

static HOOKS: OnceLock<Hooks> = OnceLock::new();

struct Hooks {
    is_ours: fn(u64) -> bool,
    serve: fn(u64, &mut Context),
    previous: sigaction,
}

/// The registers of the thread that faulted, with which it will go on.
#[repr(transparent)]
pub(super) struct Context(libc::mcontext_t);

impl Context {
    pub(super) fn instruction_pointer(&self) -> u64 {
        self.0.gregs[libc::REG_RIP as usize] as u64
    }

    pub(super) fn set_instruction_pointer(&mut self, address: u64) {
        self.0.gregs[libc::REG_RIP as usize] = address as i64;
    }

    pub(super) fn strings_go_down(&self) -> bool {
        self.0.gregs[libc::REG_EFL as usize] & DIRECTION_FLAG != 0
    }

    /// A 64-bit general register.
    pub(super) fn get(&self, register: Register) -> Option<u64> {
        Some(self.0.gregs[index(register)?] as u64)
    }

    pub(super) fn add(&mut self, register: Register, amount: i64) {
        if let Some(index) = index(register) {
            self.0.gregs[index] = self.0.gregs[index].wrapping_add(amount);
        }
    }
}

fn index(register: Register) -> Option<usize> {
    use libc::{REG_R8, REG_RAX, REG_RBP, REG_RBX, REG_RCX, REG_RDI, REG_RDX, REG_RSI, REG_RSP};
    // iced numbers them as the instruction set does. The kernel keeps the upper eight in order.
    let lower = [
        REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
    ];
    let number = register.is_gpr64().then(|| register.number())?;
    Some(
        lower
            .get(number)
            .map_or_else(|| REG_R8 as usize + number - 8, |&it| it as usize),
    )
}

/// Has `serve` called for each fault at an address that `is_ours`. Only the first call does anything.
pub(super) fn install(is_ours: fn(u64) -> bool, serve: fn(u64, &mut Context)) -> io::Result<()> {
    static INSTALLING: Mutex<()> = Mutex::new(());
    let _alone = INSTALLING.lock();
    if HOOKS.get().is_some() {
        return Ok(());
    }
    // SAFETY: zeros are a valid `sigaction`, and the handler suits its flags. It finds `HOOKS` set.
    unsafe {
        let (mut previous, mut ours): (sigaction, sigaction) = mem::zeroed();
        sigaction(SIGSEGV, ptr::null(), &mut previous);
        HOOKS.get_or_init(|| Hooks {
            is_ours,
            serve,
            previous,
        });
        ours.sa_sigaction = handle as *const () as usize;
        // A stack overflow can be passed on only from the alternate stack.
        ours.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigfillset(&mut ours.sa_mask);
        match sigaction(SIGSEGV, &ours, ptr::null_mut()) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

struct Fault<'a> {
    hooks: &'a Hooks,
    address: u64,
    context: &'a mut Context,
    /// The signals that the thread had blocked.
    blocked: &'a sigset_t,
    /// The alternate stack, if the handler's frame is on it.
    occupied: Option<stack_t>,
}

unsafe extern "C" fn handle(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    let hooks = HOOKS.wait();
    let whole = context.cast::<ucontext_t>();
    // SAFETY: the kernel gives both for the length of this call. `errno` is this thread's.
    unsafe {
        let (address, was_sent) = ((*info).si_addr().addr() as u64, (*info).si_code <= 0);
        if was_sent || !(hooks.is_ours)(address) {
            return pass_on(&hooks.previous, signal, info, whole);
        }
        let errno = *libc::__errno_location();
        let context = &mut *(&raw mut (*whole).uc_mcontext).cast::<Context>();
        let stack = context.0.gregs[libc::REG_RSP as usize] as usize;
        let mut alternate: stack_t = mem::zeroed();
        libc::sigaltstack(ptr::null(), &mut alternate);
        let switched = alternate.ss_flags & libc::SS_ONSTACK != 0
            && stack.wrapping_sub(alternate.ss_sp.addr()) >= alternate.ss_size;
        alternate.ss_flags &= !libc::SS_ONSTACK;
        let mut fault = Fault {
            hooks,
            address,
            context,
            blocked: &(*whole).uc_sigmask,
            occupied: switched.then_some(alternate),
        };
        match switched {
            // The alternate stack is far too small for a device model.
            true => call_on_stack(&mut fault, serve, (stack - RED_ZONE) & !15),
            false => serve(&mut fault),
        }
        *libc::__errno_location() = errno;
    }
}

/// An interrupt handler may run inside the access, and fault in its turn. So signals are let in again,
/// and kept off the alternate stack while it holds our frame.
extern "C" fn serve(fault: &mut Fault<'_>) {
    // SAFETY: zeros are a valid `sigset_t`. The thread is off the alternate stack, and no signal comes
    // while that is enabled and occupied.
    unsafe {
        let mut in_handler: sigset_t = mem::zeroed();
        if let Some(stack) = fault.occupied {
            let ss_flags = libc::SS_DISABLE;
            libc::sigaltstack(&stack_t { ss_flags, ..stack }, ptr::null_mut());
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, fault.blocked, &mut in_handler);
        (fault.hooks.serve)(fault.address, fault.context);
        libc::pthread_sigmask(libc::SIG_SETMASK, &in_handler, ptr::null_mut());
        if let Some(stack) = &fault.occupied {
            libc::sigaltstack(stack, ptr::null_mut());
        }
    }
}

/// Calls `function` with the stack pointer at `top`. A backtrace leads back through it.
///
/// # Safety
///
/// `top` is aligned to 16 bytes, and the stack below it is free.
#[unsafe(naked)]
unsafe extern "C" fn call_on_stack(
    fault: &mut Fault<'_>,
    function: extern "C" fn(&mut Fault<'_>),
    top: usize,
) {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}

/// Does what would have happened without our handler.
///
/// # Safety
///
/// The arguments are a handler's, and `previous` is the action that ours has replaced.
unsafe fn pass_on(
    previous: &sigaction,
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut ucontext_t,
) {
    type Plain = unsafe extern "C" fn(c_int);
    type WithInfo = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut ucontext_t);
    // SAFETY: the pointers are a handler's, as required, and the flags give the previous handler's type.
    unsafe {
        let was_sent = (*info).si_code <= 0;
        match previous.sa_sigaction {
            libc::SIG_IGN if was_sent => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                // A fault comes again by itself, where it first did.
                libc::signal(signal, libc::SIG_DFL);
                if was_sent {
                    libc::raise(signal);
                }
            }
            handler => {
                let mut blocked = previous.sa_mask;
                if previous.sa_flags & libc::SA_NODEFER == 0 {
                    libc::sigaddset(&mut blocked, signal);
                }
                for other in
                    (1..=64).filter(|&it| libc::sigismember(&(*context).uc_sigmask, it) == 1)
                {
                    libc::sigaddset(&mut blocked, other);
                }
                libc::pthread_sigmask(libc::SIG_SETMASK, &blocked, ptr::null_mut());
                if previous.sa_flags & libc::SA_RESETHAND != 0 {
                    libc::signal(signal, libc::SIG_DFL);
                }
                match previous.sa_flags & libc::SA_SIGINFO {
                    0 => mem::transmute::<usize, Plain>(handler)(signal),
                    _ => mem::transmute::<usize, WithInfo>(handler)(signal, info, context),
                }
            }
        }
    }
}
