/* The numbers of ioctl commands, in FreeBSD's layout. */
#ifndef BUSDMA_KIT_SYS_IOCCOM_H
#define BUSDMA_KIT_SYS_IOCCOM_H

#include <sys/types.h>

#define IOC_VOID 0x20000000UL
#define IOC_OUT 0x40000000UL
#define IOC_IN 0x80000000UL
#define IOC_INOUT (IOC_IN | IOC_OUT)
#define IOCPARM_LEN(command) ((command) >> 16 & 0x1fff)
#define IOCGROUP(command) ((command) >> 8 & 0xff)

#define _IOC(direction, group, number, len) \
	((direction) | (u_long)((len) & 0x1fff) << 16 | (group) << 8 | (number))
#define _IO(group, number) _IOC(IOC_VOID, group, number, 0)
#define _IOR(group, number, type) _IOC(IOC_OUT, group, number, sizeof(type))
#define _IOW(group, number, type) _IOC(IOC_IN, group, number, sizeof(type))
#define _IOWR(group, number, type) _IOC(IOC_INOUT, group, number, sizeof(type))

/* What any file may be asked. */
#define FIONREAD _IOR('f', 127, int)
#define FIONBIO _IOW('f', 126, int)
#define FIOASYNC _IOW('f', 125, int)
#define TIOCSPGRP _IOW('t', 118, int)
#define FIODTYPE _IOR('f', 122, int)

#endif
