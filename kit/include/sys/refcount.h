/* refcount(9). */
#ifndef BUSDMA_KIT_SYS_REFCOUNT_H
#define BUSDMA_KIT_SYS_REFCOUNT_H

#include <sys/systm.h>

#define refcount_init(count, value) atomic_store_int(count, value)
#define refcount_load(count) atomic_load_int(count)

/* It returns the count from before. */
static inline u_int
refcount_acquire(volatile u_int *count)
{
	return (atomic_fetchadd_int(count, 1));
}

static inline bool
refcount_acquire_if_not_zero(volatile u_int *count)
{
	for (u_int old = refcount_load(count); old != 0;) {
		if (atomic_fcmpset_int(count, &old, old + 1))
			return (true);
	}
	return (false);
}

/* Whether that was the last reference. */
static inline bool
refcount_release(volatile u_int *count)
{
	u_int old = atomic_fetchadd_int(count, UINT_MAX);

	KASSERT(old != 0, ("a reference count was released at zero"));
	return (old == 1);
}

#endif
