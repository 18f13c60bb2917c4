/* QEMU clears what the file leaves out. */
ENTRY(_start)

SECTIONS {
    . = load_address;
    .text : { *(.text.entry) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .data : { *(.data .data.* .sdata .sdata.*) }
    .bss : {
        *(.bss .bss.* .sbss .sbss.*)
        . = ALIGN(16) + 256K;
        boot_stack_top = .;
    }
}
