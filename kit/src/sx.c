/* sx(9). One mutex guards the state of them all, and a lock's waiters sleep on its sx_sharers. */
#include <sys/sx.h>

#include "private.h"

KIT_MUTEX(state_lock, "sx locks");

/* Its address names the thread. `curthread` would not, since the program's own threads share one. */
static _Thread_local char self;

void
sx_init_flags(struct sx *sx, const char *name, int flags)
{
	busdma_sim_lock_ended(sx);
	*sx = (struct sx){ .sx_name = name, .sx_flags = flags };
}

static void
enter(const struct sx *sx)
{
	mtx_lock(&state_lock);
	KASSERT(sx->sx_name != NULL, ("the sx lock at %p is not initialised", sx));
}

int
sx_xlocked(const struct sx *sx)
{
	enter(sx);
	bool owned = sx->sx_owner == &self;
	mtx_unlock(&state_lock);
	return (owned);
}

void
sx_destroy(struct sx *sx)
{
	enter(sx);
	KASSERT(sx->sx_owner == NULL && sx->sx_sharers == 0,
	    ("the sx lock %s is being destroyed while it is held", sx->sx_name));
	sx->sx_name = NULL;
	busdma_sim_lock_ended(sx);
	mtx_unlock(&state_lock);
}

static bool
try_take(struct sx *sx, bool exclusive)
{
	if (!exclusive) {
		sx->sx_sharers += sx->sx_owner == NULL;
		return (sx->sx_owner == NULL);
	}
	if (sx->sx_owner == &self ? (sx->sx_flags & SX_RECURSE) == 0 : sx->sx_owner != NULL || sx->sx_sharers != 0)
		return (false);
	sx->sx_owner = &self;
	sx->sx_depth++;
	return (true);
}

int
busdma_kit_sx_take(struct sx *sx, bool exclusive, bool waits, const char *site)
{
	bool taken;

	enter(sx);
	bool sleepable = (sx->sx_flags & BUSDMA_KIT_SX_RWLOCK) == 0;
	while (!(taken = try_take(sx, exclusive)) && waits) {
		KASSERT(sx->sx_owner != &self, ("this thread holds the sx lock %s already", sx->sx_name));
		/* The wait for an rwlock keeps Giant. */
		if (sleepable)
			busdma_kit_sleep(&sx->sx_sharers, &state_lock, BUSDMA_PLOCK, sx->sx_name, 0, site);
		else
			(msleep)(&sx->sx_sharers, &state_lock, BUSDMA_AT(BUSDMA_PLOCK), sx->sx_name, 0);
	}
	mtx_unlock(&state_lock);
	if (taken && (sx->sx_flags & SX_NOWITNESS) == 0) {
		busdma_at(site);
		busdma_sim_locked(sx, sx->sx_name,
		    (sleepable ? BUSDMA_SIM_SLEEPABLE : 0) | (waits ? 0 : BUSDMA_SIM_TRIED));
	}
	return (taken);
}

/* The caller has entered. */
static void
release(struct sx *sx, bool exclusive)
{
	KASSERT(exclusive ? sx->sx_owner == &self : sx->sx_sharers != 0,
	    ("this thread does not hold the sx lock %s in that way", sx->sx_name));
	if (!exclusive)
		sx->sx_sharers--;
	else if (--sx->sx_depth == 0)
		sx->sx_owner = NULL;
	wakeup(&sx->sx_sharers);
}

static void
unlock(struct sx *sx, bool exclusive)
{
	release(sx, exclusive);
	busdma_sim_unlocking(sx);
}

void
sx_sunlock(struct sx *sx)
{
	enter(sx);
	unlock(sx, false);
	mtx_unlock(&state_lock);
}

void
sx_xunlock(struct sx *sx)
{
	enter(sx);
	unlock(sx, true);
	mtx_unlock(&state_lock);
}

void
sx_unlock(struct sx *sx)
{
	enter(sx);
	unlock(sx, sx->sx_owner == &self);
	mtx_unlock(&state_lock);
}

int
sx_try_upgrade(struct sx *sx)
{
	enter(sx);
	release(sx, false);
	bool upgraded = try_take(sx, true);
	sx->sx_sharers += !upgraded;
	mtx_unlock(&state_lock);
	return (upgraded);
}

void
sx_downgrade(struct sx *sx)
{
	enter(sx);
	release(sx, true);
	KASSERT(sx->sx_depth == 0, ("the sx lock %s is downgraded while recursed", sx->sx_name));
	sx->sx_sharers = 1;
	mtx_unlock(&state_lock);
}

void
busdma_kit_sx_assert(const struct sx *sx, int what, const char *site)
{
	enter(sx);
	int held = sx->sx_owner == &self ? SA_LOCKED | SA_XLOCKED :
	    sx->sx_sharers != 0 ? SA_LOCKED | SA_SLOCKED : 0;
	KASSERT(what == SA_UNLOCKED ? (held & SA_XLOCKED) == 0 : (held & what) != 0,
	    ("sx_assert() of %s failed at %s", sx->sx_name, site));
	mtx_unlock(&state_lock);
}

int
busdma_kit_sx_sleep(const void *chan, struct sx *sx, int priority, const char *wmesg, int timo,
    const char *site)
{
	enter(sx);
	bool exclusive = sx->sx_owner == &self;
	if (exclusive ? sx->sx_depth != 1 : sx->sx_sharers == 0)
		busdma_kit_panic(site, "sleeping on %s needs the sx lock %s held just once", wmesg, sx->sx_name);
	unlock(sx, exclusive);
	/* Whoever takes the sx lock next needs the mutex, so no wakeup from under it can be missed. */
	int error = busdma_kit_sleep(chan, &state_lock, priority | PDROP, wmesg, timo, site);
	if ((priority & PDROP) == 0)
		busdma_kit_sx_take(sx, exclusive, true, site);
	return (error);
}
