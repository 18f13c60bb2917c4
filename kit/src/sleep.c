/* sleep(9), as the library's but for Giant, and for misuse. */
#include <sys/rwlock.h>

#include "private.h"

/* Unlocks Giant until it is held just once, and counts how many times that took. */
static int
unwind_giant(void)
{
	int depth = 0;

	for (; mtx_owned(&Giant) && mtx_recursed(&Giant); depth++)
		mtx_unlock(&Giant);
	return (depth);
}

int
busdma_kit_sleep(const void *chan, struct mtx *m, int priority, const char *wmesg, int timo,
    const char *site)
{
	/* With no other mutex, Giant is what keeps a wakeup from being missed. */
	if (m == NULL && mtx_owned(&Giant)) {
		m = &Giant;
		priority &= ~PDROP;
	}
	int depth = m == &Giant ? unwind_giant() : busdma_kit_giant_drop();
	/* Giant comes before every other mutex, so the caller's is taken back after it. */
	bool relocks = depth != 0 && m != &Giant && (priority & PDROP) == 0;

	busdma_at(site);
	int error = (msleep)(chan, m, relocks ? priority | PDROP : priority, wmesg, timo);
	/* A driver does not expect this error, and would go round its loop for ever. */
	if (error == EINVAL)
		busdma_kit_panic(site, "sleeping on %s needs a channel, and its mutex held just once", wmesg);
	busdma_kit_giant_pick_up(depth, site);
	if (relocks)
		lock_at(m, site);
	return (error);
}

int
busdma_kit_rw_sleep(const void *chan, struct rwlock *rw, int priority, const char *wmesg, int timo,
    const char *site)
{
	return (busdma_kit_sx_sleep(chan, &rw->rw_sx, priority, wmesg, timo, site));
}
