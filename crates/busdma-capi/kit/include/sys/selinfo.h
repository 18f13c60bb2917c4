/* selrecord(9) is accepted, and ignored: nothing waits in poll() for a device. */
#ifndef BUSDMA_KIT_SYS_SELINFO_H
#define BUSDMA_KIT_SYS_SELINFO_H

struct selinfo {
	int unused;
};

#define selrecord(td, info) ((void)(td), (void)(info))
#define selwakeup(info) ((void)(info))
#define selwakeuppri(info, priority) selwakeup(info)
#define seldrain selwakeup

#endif
