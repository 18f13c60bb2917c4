/* rwlock(9), on sx(9). */
#ifndef BUSDMA_KIT_SYS_RWLOCK_H
#define BUSDMA_KIT_SYS_RWLOCK_H

#include <sys/sx.h>

struct rwlock {
	struct sx rw_sx;
};

#define RW_DUPOK SX_DUPOK
#define RW_NOWITNESS SX_NOWITNESS
#define RW_RECURSE SX_RECURSE
#define RW_NEW SX_NEW

#define RA_UNLOCKED SA_UNLOCKED
#define RA_LOCKED SA_LOCKED
#define RA_RLOCKED SA_SLOCKED
#define RA_WLOCKED SA_XLOCKED

#define rw_init_flags(rw, name, flags) sx_init_flags(&(rw)->rw_sx, name, (flags) | BUSDMA_KIT_SX_RWLOCK)
#define rw_init(rw, name) rw_init_flags(rw, name, 0)
#define RW_SYSINIT(id, rw, name) BUSDMA_KIT_AT_LOAD(rw_init(rw, name))
#define rw_destroy(rw) sx_destroy(&(rw)->rw_sx)

#define rw_rlock(rw) sx_slock(&(rw)->rw_sx)
#define rw_wlock(rw) sx_xlock(&(rw)->rw_sx)
#define rw_try_rlock(rw) sx_try_slock(&(rw)->rw_sx)
#define rw_try_wlock(rw) sx_try_xlock(&(rw)->rw_sx)
#define rw_runlock(rw) sx_sunlock(&(rw)->rw_sx)
#define rw_wunlock(rw) sx_xunlock(&(rw)->rw_sx)
#define rw_unlock(rw) sx_unlock(&(rw)->rw_sx)
#define rw_try_upgrade(rw) sx_try_upgrade(&(rw)->rw_sx)
#define rw_downgrade(rw) sx_downgrade(&(rw)->rw_sx)

#define rw_wowned(rw) sx_xlocked(&(rw)->rw_sx)
#define rw_assert(rw, what) sx_assert(&(rw)->rw_sx, what)
#define rw_sleep(chan, rw, ...) sx_sleep(chan, &(rw)->rw_sx, __VA_ARGS__)

#endif
