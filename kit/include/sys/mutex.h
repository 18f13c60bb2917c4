/* The library's mutex(9), with Giant and mtx_pool(9). */
#ifndef BUSDMA_KIT_SYS_MUTEX_H
#define BUSDMA_KIT_SYS_MUTEX_H

#include_next <sys/mutex.h>

#include <sys/kernel.h>

/* A sleep drops it. It is held for the boot, an unload, a probe, an attach and a detach, and for what is not MPSAFE. */
extern struct mtx Giant;
#define GIANT_REQUIRED mtx_assert(&Giant, MA_OWNED)

/* The first returns how many times the caller held it, which may be 0. */
int busdma_kit_giant_drop(void);
void busdma_kit_giant_pick_up(int depth, const char *site);
#define DROP_GIANT() do { int busdma_kit_depth = busdma_kit_giant_drop()
#define PICKUP_GIANT() busdma_kit_giant_pick_up(busdma_kit_depth, BUSDMA_SITE); } while (0)

/* Makes one of the library's calls that wait, and gives its result. On FreeBSD such a wait is a sleep. */
#define BUSDMA_KIT_WITHOUT_GIANT(call) __extension__({					\
	int busdma_kit_result;								\
											\
	DROP_GIANT();									\
	busdma_kit_result = (call);							\
	PICKUP_GIANT();									\
	busdma_kit_result;								\
})

struct mtx_pool;
extern struct mtx_pool *mtxpool_sleep;

/* The same address always gives the same mutex. */
struct mtx *mtx_pool_find(struct mtx_pool *pool, const void *address);
#define mtx_pool_lock(pool, address) mtx_lock(mtx_pool_find(pool, address))
#define mtx_pool_unlock(pool, address) mtx_unlock(mtx_pool_find(pool, address))

#endif
