/* sx(9): locks that are shared or exclusive, and that may be held while sleeping. */
#ifndef BUSDMA_KIT_SYS_SX_H
#define BUSDMA_KIT_SYS_SX_H

#include <sys/kernel.h>

/* The fields are the kit's. */
struct sx {
	const char *sx_name; /* NULL unless it is initialised */
	const void *sx_owner;
	int sx_depth, sx_sharers;
	int sx_flags;
};

#define SX_DUPOK 0x1
#define SX_NOWITNESS 0x4
#define SX_RECURSE 0x20
#define SX_NEW 0x40
/* It stands for an rwlock, whose holder must not sleep. */
#define BUSDMA_KIT_SX_RWLOCK 0x1000

#define SA_UNLOCKED 0x0
#define SA_LOCKED 0x1
#define SA_SLOCKED 0x2
#define SA_XLOCKED 0x4
#define SX_UNLOCKED SA_UNLOCKED
#define SX_LOCKED SA_LOCKED
#define SX_SLOCKED SA_SLOCKED
#define SX_XLOCKED SA_XLOCKED

/* Misuse panics. */
void sx_init_flags(struct sx *sx, const char *name, int flags);
#define sx_init(sx, name) sx_init_flags(sx, name, 0)
#define SX_SYSINIT(id, sx, name) BUSDMA_KIT_AT_LOAD(sx_init(sx, name))
void sx_destroy(struct sx *sx);

int busdma_kit_sx_take(struct sx *sx, bool exclusive, bool waits, const char *site);
#define sx_slock(sx) ((void)busdma_kit_sx_take(sx, false, true, BUSDMA_SITE))
#define sx_xlock(sx) ((void)busdma_kit_sx_take(sx, true, true, BUSDMA_SITE))
#define sx_try_slock(sx) busdma_kit_sx_take(sx, false, false, BUSDMA_SITE)
#define sx_try_xlock(sx) busdma_kit_sx_take(sx, true, false, BUSDMA_SITE)
/* No signal ever comes. */
#define sx_slock_sig(sx) (sx_slock(sx), 0)
#define sx_xlock_sig(sx) (sx_xlock(sx), 0)
void sx_sunlock(struct sx *sx);
void sx_xunlock(struct sx *sx);
void sx_unlock(struct sx *sx);
int sx_try_upgrade(struct sx *sx);
void sx_downgrade(struct sx *sx);

int sx_xlocked(const struct sx *sx);
/* Sharers are only counted, so another thread's share passes for the caller's. */
void busdma_kit_sx_assert(const struct sx *sx, int what, const char *site);
#define sx_assert(sx, what) busdma_kit_sx_assert(sx, what, BUSDMA_SITE)

#define sx_sleep(...) busdma_kit_sx_sleep(__VA_ARGS__, BUSDMA_SITE)

#endif
