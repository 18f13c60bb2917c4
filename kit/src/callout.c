/* callout(9). */
#include <sys/kthread.h>

#include "private.h"

KIT_MUTEX(callout_lock, "callouts");

/* The pending callouts, earliest first. The thread sleeps on this. */
static TAILQ_HEAD(callout_list, callout) pending = TAILQ_HEAD_INITIALIZER(pending);
static struct thread *softclock;

/*
 * The callout that the thread has taken off the list, until its function has returned. Its memory may
 * be gone by then, so what is to be known of it is here. Those who wait for it sleep on this.
 */
static struct {
	const struct callout *callout;
	const struct mtx *lock;
	const char *site;
	enum { WAITING_FOR_LOCK, CANCELLED, CALLED } state;
	bool draining;
} current;

static void
unschedule(struct callout *c)
{
	TAILQ_REMOVE(&pending, c, c_link);
	c->c_pending = false;
}

static void
run(struct callout *c)
{
	const struct callout call = *c;

	unschedule(c);
	current.callout = c;
	current.lock = c->c_lock;
	current.site = c->c_site;
	current.state = WAITING_FOR_LOCK;
	if (call.c_lock != NULL) {
		mtx_unlock(&callout_lock);
		lock_at(call.c_lock, call.c_site);
		mtx_lock(&callout_lock);
	}
	bool cancelled = current.state == CANCELLED;
	if (!cancelled)
		current.state = CALLED;
	mtx_unlock(&callout_lock);

	if (!cancelled)
		busdma_sim_callout(call.c_func, call.c_arg);
	if (call.c_lock != NULL && (cancelled || !call.c_returns_unlocked))
		mtx_unlock(call.c_lock);

	mtx_lock(&callout_lock);
	current.callout = NULL;
	current.draining = false;
	wakeup(&current);
}

static void
serve(void *arg __unused)
{
	mtx_lock(&callout_lock);
	for (;;) {
		struct callout *first = TAILQ_FIRST(&pending);

		if (first != NULL && first->c_time <= sbinuptime())
			run(first);
		else
			msleep_sbt(&pending, &callout_lock, 0, "-", first == NULL ? 0 : first->c_time, 0,
			    C_ABSOLUTE);
	}
}

static void
report_still_set(const char *site, const char *fate)
{
	busdma_kit_report("use-after-destroy", site, "a callout was still set when %s", fate);
}

/* It goes by the address alone, so the memory may hold anything. */
static void
cancel_within(const void *start, size_t size, const char *fate)
{
	struct callout *c, *next;

	TAILQ_FOREACH_SAFE(c, &pending, c_link, next) {
		if (is_within(c, start, size)) {
			unschedule(c);
			report_still_set(c->c_site, fate);
		}
	}
}

void
(callout_init_mtx)(struct callout *c, struct mtx *lock, int flags)
{
	mtx_lock(&callout_lock);
	cancel_within(c, 1, INITIALISED);
	*c = (struct callout){ .c_lock = lock,
		.c_returns_unlocked = (flags & CALLOUT_RETURNUNLOCKED) != 0 };
	mtx_unlock(&callout_lock);
}

/* Returns whether a call that was to come now will not. */
static bool
cancel(struct callout *c)
{
	bool cancelled = c->c_pending;

	if (c->c_pending)
		unschedule(c);
	if (current.callout == c && current.state == WAITING_FOR_LOCK) {
		current.state = CANCELLED;
		cancelled = true;
	}
	return (cancelled);
}

static void
schedule(struct callout *c)
{
	struct callout *later = TAILQ_FIRST(&pending);

	while (later != NULL && later->c_time <= c->c_time)
		later = TAILQ_NEXT(later, c_link);
	if (later == NULL)
		TAILQ_INSERT_TAIL(&pending, c, c_link);
	else
		TAILQ_INSERT_BEFORE(later, c, c_link);
	c->c_active = c->c_pending = true;
	if (softclock == NULL && kthread_add(serve, NULL, NULL, &softclock, 0, 0, "softclock") != 0)
		panic("cannot start the callouts' thread");
	wakeup(&pending);
}

int
busdma_kit_callout_reset(struct callout *c, sbintime_t sbt, callout_func_t *func, void *arg,
    int flags, const char *site)
{
	sbintime_t base = (flags & C_ABSOLUTE) != 0 ? 0 : sbinuptime();

	KASSERT(func != NULL, ("%s: the callout has no function", site));
	mtx_lock(&callout_lock);
	bool cancelled = cancel(c);
	if (current.callout != c || !current.draining) {
		c->c_time = base + MIN(sbt > 0 ? sbt : tick_sbt, SBT_MAX - base);
		c->c_func = func;
		c->c_arg = arg;
		c->c_site = site;
		schedule(c);
	}
	mtx_unlock(&callout_lock);
	return (cancelled);
}

static int
stop(struct callout *c)
{
	bool cancelled = cancel(c);

	c->c_active = false;
	if (current.callout == c && current.state == CALLED)
		return (0);
	return (cancelled ? 1 : -1);
}

int
callout_stop(struct callout *c)
{
	KASSERT(c->c_lock == NULL || c->c_lock == &Giant || mtx_owned(c->c_lock),
	    ("callout_stop() needs the callout's mutex held; it was last set at %s", c->c_site));
	mtx_lock(&callout_lock);
	int result = stop(c);
	mtx_unlock(&callout_lock);
	return (result);
}

/* Whether the caller would keep a callout's lock while it slept. A stopped callout's may be destroyed. */
static bool
keeps(const struct mtx *lock)
{
	return (lock != NULL && lock != &Giant && mtx_initialized(lock) && mtx_owned(lock));
}

static void
await_current(void)
{
	KASSERT(curthread != softclock, ("a callout is waiting for itself to return"));
	if (current.state != CALLED && keeps(current.lock))
		busdma_kit_panic(current.site, "the thread that waits for this callout holds its mutex");
	current.draining = true;
	msleep(&current, &callout_lock, 0, "codrain", 0);
}

int
busdma_kit_callout_drain(struct callout *c, const char *site)
{
	/* It hangs only if the callout is just then due, so the checker is told each time. */
	if (keeps(c->c_lock))
		(void)busdma_sim_admit(true, site);
	mtx_lock(&callout_lock);
	int result = stop(c);
	while (current.callout == c)
		await_current();
	mtx_unlock(&callout_lock);
	return (result);
}

void
busdma_kit_callouts_sweep(const void *start, size_t size, enum running running)
{
	mtx_lock(&callout_lock);
	if (is_within(current.callout, start, size) && current.state == WAITING_FOR_LOCK) {
		current.state = CANCELLED;
		report_still_set(current.site, FREED);
	}
	while (running == AWAIT_RUNNING && is_within(current.callout, start, size))
		await_current();
	cancel_within(start, size, FREED);
	mtx_unlock(&callout_lock);
}
