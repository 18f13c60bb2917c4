// The ways into Rust: the boot, exceptions, and another thread.

.global _start
_start:
    ldr x0, =boot_stack_top
    mov sp, x0
    ldr x0, =vectors
    msr vbar_el1, x0
    ldr x0, ={attributes}
    msr mair_el1, x0
    ldr x0, ={translation}
    msr tcr_el1, x0
    ldr x0, ={table}
    msr ttbr0_el1, x0
    tlbi vmalle1
    dsb nsh
    isb
    mrs x0, sctlr_el1
    mov x1, 0x1005 // the MMU, the data cache and the instruction cache
    orr x0, x0, x1
    msr sctlr_el1, x0
    isb
    b boot

// Sixteen entries. The sixth is an interrupt of this exception level.
.balign 2048
vectors:
.rept 5
    b {fault}
    .balign 128
.endr
    b interrupt_entry
    .balign 128
.rept 10
    b {fault}
    .balign 128
.endr

// Saves what a call may change. The target has no floating-point state.
interrupt_entry:
.irp register, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 30
    str x\register, [sp, -16]!
.endr
    mrs x0, elr_el1
    mrs x1, spsr_el1
    stp x0, x1, [sp, -16]!
    bl interrupt
    ldp x0, x1, [sp], 16
    msr elr_el1, x0
    msr spsr_el1, x1
.irp register, 30, 18, 17, 16, 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0
    ldr x\register, [sp], 16
.endr
    eret

// switch_stack(save: *mut usize, load: usize). The return address is pushed first.
.global switch_stack
switch_stack:
.irp register, 30, 29, 28, 27, 26, 25, 24, 23, 22, 21, 20, 19
    str x\register, [sp, -16]!
.endr
    mov x2, sp
    str x2, [x0]
    mov sp, x1
.irp register, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30
    ldr x\register, [sp], 16
.endr
    ret
