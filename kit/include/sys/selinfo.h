/* selrecord(9) and kqueue(9) are accepted, and ignored: nothing waits in poll() or kevent() for a device. */
#ifndef BUSDMA_KIT_SYS_SELINFO_H
#define BUSDMA_KIT_SYS_SELINFO_H

#include <sys/types.h>

#define EVFILT_READ (-1)
#define EVFILT_WRITE (-2)

struct knote {
	short kn_filter;
	int64_t kn_data;
	void *kn_hook;
	const struct filterops *kn_fop;
};

struct filterops {
	int f_isfd;
	int (*f_attach)(struct knote *note);
	void (*f_detach)(struct knote *note);
	int (*f_event)(struct knote *note, long hint);
};

struct selinfo {
	struct knlist {
		int unused;
	} si_note;
};

#define selrecord(td, info) ((void)(td), (void)(info))
#define selwakeup(info) ((void)(info))
#define selwakeuppri(info, priority) selwakeup(info)
#define seldrain selwakeup

#define knlist_destroy(list) ((void)(list))
#define knlist_init_mtx(list, lock) ((void)(list))
#define knlist_clear(list, is_locked) ((void)(list))
#define knlist_add(list, note, is_locked) ((void)(list), (void)(note))
#define knlist_remove knlist_add
#define KNOTE_LOCKED(list, hint) ((void)(list))
#define KNOTE_UNLOCKED KNOTE_LOCKED

#endif
