/* What a shutdown's handlers are told. It stands in for the host's header. */
#ifndef BUSDMA_KIT_SYS_REBOOT_H
#define BUSDMA_KIT_SYS_REBOOT_H

#define RB_NOSYNC 0x4
#define RB_HALT 0x8
#define RB_DUMP 0x100
#define RB_POWEROFF 0x4000
#define RB_POWERCYCLE 0x400000

#endif
