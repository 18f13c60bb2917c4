/* condvar(9), with a mutex, an sx lock or an rwlock. */
#ifndef BUSDMA_KIT_SYS_CONDVAR_H
#define BUSDMA_KIT_SYS_CONDVAR_H

#include <sys/mutex.h>
#include <sys/sx.h>

/* Its address is the channel that its waiters sleep on. */
struct cv {
	const char *cv_description;
};

#define cv_init(cv, description) ((void)((cv)->cv_description = (description)))
#define cv_destroy(cv) cv_init(cv, NULL)
#define cv_wmesg(cv) ((cv)->cv_description)

#define busdma_kit_cv_wait(cv, lock, flags, timo) msleep(cv, lock, flags, cv_wmesg(cv), timo)
#define cv_wait(cv, lock) ((void)busdma_kit_cv_wait(cv, lock, 0, 0))
#define cv_wait_unlock(cv, lock) ((void)busdma_kit_cv_wait(cv, lock, PDROP, 0))
#define cv_wait_sig(cv, lock) busdma_kit_cv_wait(cv, lock, PCATCH, 0)
#define cv_timedwait(cv, lock, timo) busdma_kit_cv_wait(cv, lock, 0, imax(timo, 1))
#define cv_timedwait_sig(cv, lock, timo) busdma_kit_cv_wait(cv, lock, PCATCH, imax(timo, 1))
#define cv_timedwait_sbt(cv, lock, sbt, precision, flags) \
	cv_timedwait(cv, lock, busdma_kit_ticks_until(sbt, flags))
#define cv_signal(cv) wakeup_one(cv)
#define cv_broadcast(cv) wakeup(cv)

#endif
