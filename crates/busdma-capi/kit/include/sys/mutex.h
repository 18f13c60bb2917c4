/* The library's mutex(9), with Giant and mtx_pool(9). */
#ifndef BUSDMA_KIT_SYS_MUTEX_H
#define BUSDMA_KIT_SYS_MUTEX_H

#include_next <sys/mutex.h>

#include <sys/kernel.h>

/* A sleep drops it. The kit takes it for a callout that is not MPSAFE, and for nothing else. */
extern struct mtx Giant;

struct mtx_pool;
extern struct mtx_pool *mtxpool_sleep;

/* The same address always gives the same mutex. */
struct mtx *mtx_pool_find(struct mtx_pool *pool, const void *address);
#define mtx_pool_lock(pool, address) mtx_lock(mtx_pool_find(pool, address))
#define mtx_pool_unlock(pool, address) mtx_unlock(mtx_pool_find(pool, address))

#endif
