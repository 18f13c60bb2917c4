/* QEMU keeps the device tree in the first 2 MiB of RAM, and clears what the file leaves out. */
ENTRY(_start)

SECTIONS {
    . = 0x40200000;
    .text : { *(.text .text.*) }
    .rodata : { *(.rodata .rodata.*) }
    .data : { *(.data .data.*) }
    .bss : {
        *(.bss .bss.*)
        . = ALIGN(16) + 256K;
        boot_stack_top = .;
    }
}
