/* mutex(9): mutexes whose waiters sleep. Misuse panics. */
#ifndef BUSDMA_SYS_MUTEX_H
#define BUSDMA_SYS_MUTEX_H

#include <busdma/base.h>

/* C11 has functions of the same names, which must be declared before the macros below hide them. */
#if __STDC_HOSTED__ && __has_include(<threads.h>)
#include <threads.h>
#endif

struct mtx {
	uintptr_t mtx_private[8];
};

#define MTX_DEF 0x0
#define MTX_RECURSE 0x4
#define MTX_NETWORK_LOCK "network driver"

#define MA_NOTOWNED 0
#define MA_OWNED 1

BUSDMA_API void busdma_mtx_init(struct mtx *m, const char *name, const char *type, int opts);
BUSDMA_API void busdma_mtx_destroy(struct mtx *m);
BUSDMA_API void busdma_mtx_lock(struct mtx *m);
BUSDMA_API int busdma_mtx_trylock(struct mtx *m);
BUSDMA_API void busdma_mtx_unlock(struct mtx *m);
BUSDMA_API int busdma_mtx_owned(const struct mtx *m);

#define mtx_init busdma_mtx_init
#define mtx_destroy busdma_mtx_destroy
#define mtx_lock busdma_mtx_lock
#define mtx_trylock busdma_mtx_trylock
#define mtx_unlock busdma_mtx_unlock
#define mtx_owned busdma_mtx_owned

#define mtx_assert(m, what) (mtx_owned(m) == ((what) == MA_OWNED) ? (void)0 :	\
	busdma_panic("mtx_assert(" #m ", " #what ") failed at " __FILE__ ":" BUSDMA_QUOTE(__LINE__)))

#endif
