/* mutex(9). Misuse panics, with the mutex's name and the line. */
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

/* A mutex with a cache line to itself. Every call takes either kind. */
#ifdef __cplusplus
struct alignas(64) mtx_padalign : mtx {};
#else
struct mtx_padalign {
	struct mtx mtx_inner;
} __attribute__((__aligned__(64)));
#endif

#define MTX_DEF 0x0
/* In a kernel its holder keeps interrupts masked and its waiters spin, so a filter may take it. */
#define MTX_SPIN 0x1
#define MTX_RECURSE 0x4
/* The checker gives it no place in the order of locks. */
#define MTX_NOWITNESS 0x8
/* These concern FreeBSD's lock debugging, and are ignored. */
#define MTX_QUIET 0x2
#define MTX_DUPOK 0x10
#define MTX_NOPROFILE 0x20
#define MTX_NEW 0x40

#define MTX_NETWORK_LOCK "network driver"

#define MA_NOTOWNED 0
#define MA_OWNED 1
#define MA_RECURSED 0x8
#define MA_NOTRECURSED 0x10

/* In a kernel the name must last as long as the mutex. The checker lets the holder of "Giant" sleep. */
BUSDMA_API void busdma_mtx_init(struct mtx *m, const char *name, const char *type, int opts);
BUSDMA_API void busdma_mtx_destroy(struct mtx *m);
BUSDMA_API void busdma_mtx_lock(struct mtx *m);
BUSDMA_API int busdma_mtx_trylock(struct mtx *m);
BUSDMA_API void busdma_mtx_unlock(struct mtx *m);
BUSDMA_API int busdma_mtx_owned(const struct mtx *m);
BUSDMA_API int busdma_mtx_recursed(const struct mtx *m);
/* The memory must be a mutex, a destroyed one, or zeros. */
BUSDMA_API int busdma_mtx_initialized(const struct mtx *m);
/* Returns `m`, which must have been initialised with MTX_SPIN. */
BUSDMA_API struct mtx *busdma_mtx_spinning(struct mtx *m);
/* Panics with `text` unless the MA_ flags in `what` hold. */
BUSDMA_API void busdma_mtx_assert(const struct mtx *m, int what, const char *text);

#define mtx_init busdma_mtx_init
#define mtx_destroy busdma_mtx_destroy
#define mtx_lock busdma_mtx_lock
#define mtx_trylock busdma_mtx_trylock
#define mtx_unlock busdma_mtx_unlock
#define mtx_owned busdma_mtx_owned

#define busdma_mtx_init(m, ...) busdma_mtx_init(BUSDMA_AT(BUSDMA_MTX(m)), __VA_ARGS__)
#define busdma_mtx_destroy(m) busdma_mtx_destroy(BUSDMA_AT(BUSDMA_MTX(m)))
#define busdma_mtx_lock(m) busdma_mtx_lock(BUSDMA_AT(BUSDMA_MTX(m)))
#define busdma_mtx_trylock(m) busdma_mtx_trylock(BUSDMA_AT(BUSDMA_MTX(m)))
#define busdma_mtx_unlock(m) busdma_mtx_unlock(BUSDMA_AT(BUSDMA_MTX(m)))
#define busdma_mtx_owned(m) busdma_mtx_owned(BUSDMA_MTX(m))

#define mtx_initialized(m) busdma_mtx_initialized(BUSDMA_MTX(m))
#define mtx_recursed(m) busdma_mtx_recursed(BUSDMA_MTX(m))
#define mtx_assert(m, what) busdma_mtx_assert(BUSDMA_MTX(m), BUSDMA_AT(what),	\
	"mtx_assert(" #m ", " #what ") failed at " __FILE__ ":" BUSDMA_QUOTE(__LINE__))

#define BUSDMA_SPIN_MTX(m) busdma_mtx_spinning(BUSDMA_AT(BUSDMA_MTX(m)))
#define mtx_lock_spin(m) (busdma_mtx_lock)(BUSDMA_SPIN_MTX(m))
#define mtx_trylock_spin(m) (busdma_mtx_trylock)(BUSDMA_SPIN_MTX(m))
#define mtx_unlock_spin(m) (busdma_mtx_unlock)(BUSDMA_SPIN_MTX(m))
#define msleep_spin(chan, m, wmesg, timo) (msleep)(chan, BUSDMA_SPIN_MTX(m), 0, wmesg, timo)

/* The flags may be MTX_QUIET and MTX_DUPOK. */
#define mtx_lock_flags(m, flags) ((void)(flags), mtx_lock(m))
#define mtx_trylock_flags(m, flags) ((void)(flags), mtx_trylock(m))
#define mtx_unlock_flags(m, flags) ((void)(flags), mtx_unlock(m))
#define mtx_lock_spin_flags(m, flags) ((void)(flags), mtx_lock_spin(m))
#define mtx_unlock_spin_flags(m, flags) ((void)(flags), mtx_unlock_spin(m))

/* Has mi_startup() initialise a mutex. It needs <sys/kernel.h>. */
#define MTX_SYSINIT(name, m, description, opts)						\
	static void									\
	name##_mtx_start(const void *unused)						\
	{										\
		(void)unused;								\
		mtx_init(m, description, NULL, opts);					\
	}										\
	SYSINIT(name##_mtx, SI_SUB_LOCK, SI_ORDER_MIDDLE, name##_mtx_start, NULL)

#endif
