// The ways into Rust: the boot, traps, and another thread.

.option push
.option arch, +a

// The firmware jumps to the start of the image, in supervisor mode.
.pushsection .text.entry, "ax"
.global _start
_start:
    lla sp, boot_stack_top
    lla t0, trap_entry
    csrw stvec, t0
    li t0, 1 << 9 | 1 << 5 // external and timer interrupts
    csrw sie, t0
    lla t0, {table}
    srli t0, t0, 12
    li t1, 8 << 60 // Sv39
    or t0, t0, t1
    csrw satp, t0
    sfence.vma
    tail boot
.popsection

// Saves what a call may change. The target has no floating-point state.
.balign 4
trap_entry:
.irp register, ra, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7
    addi sp, sp, -16
    sd \register, (sp)
.endr
    csrr a0, scause
    bltz a0, 1f
    tail {fault}
1:  csrr a0, sepc
    csrr a1, sstatus
    addi sp, sp, -16
    sd a0, (sp)
    sd a1, 8(sp)
    call interrupt
    ld a0, (sp)
    ld a1, 8(sp)
    // A reservation that another thread made must not serve this one's `sc`.
    sc.d zero, a0, (sp)
    addi sp, sp, 16
    csrw sepc, a0
    csrw sstatus, a1
.irp register, a7, a6, a5, a4, a3, a2, a1, a0, t6, t5, t4, t3, t2, t1, t0, ra
    ld \register, (sp)
    addi sp, sp, 16
.endr
    sret

// switch_stack(save: *mut usize, load: usize). The return address is pushed first.
.global switch_stack
switch_stack:
.irp register, ra, s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11
    addi sp, sp, -16
    sd \register, (sp)
.endr
    sd sp, (a0)
    mv sp, a1
.irp register, s11, s10, s9, s8, s7, s6, s5, s4, s3, s2, s1, s0, ra
    ld \register, (sp)
    addi sp, sp, 16
.endr
    ret

.option pop
