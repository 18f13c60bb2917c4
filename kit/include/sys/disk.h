/* What every disk is asked. */
#ifndef BUSDMA_KIT_SYS_DISK_H
#define BUSDMA_KIT_SYS_DISK_H

#include <sys/ioccom.h>

#define DIOCGSECTORSIZE _IOR('d', 128, u_int)
#define DIOCGMEDIASIZE _IOR('d', 129, off_t)

#endif
