/* sx(9), condvar(9) and pause(9). */
#include "../suite/rig.h"

#include <sys/condvar.h>

static struct sx sx;
static struct cv cv;
static int turn;

static struct thread *
start(void (*func)(void *))
{
	struct thread *td;

	OK(kthread_add(func, NULL, NULL, &td, 0, 0, "other"));
	return (td);
}

static void
share_but_not_own(void *arg __unused)
{
	CHECK(!sx_try_xlock(&sx) && sx_try_slock(&sx) && !sx_try_upgrade(&sx));
	sx_sunlock(&sx);
}

static void
find_it_taken(void *arg __unused)
{
	CHECK(!sx_try_xlock(&sx) && !sx_try_slock(&sx) && !sx_xlocked(&sx));
}

TEST(an_sx_lock_has_many_sharers_or_one_owner)
{
	sx_init(&sx, "table");
	sx_slock(&sx);
	OK(kthread_join(start(share_but_not_own), 0));
	CHECK(sx_try_upgrade(&sx));
	sx_assert(&sx, SA_XLOCKED);
	OK(kthread_join(start(find_it_taken), 0));
	sx_downgrade(&sx);
	sx_assert(&sx, SA_SLOCKED);
	sx_unlock(&sx);
	sx_destroy(&sx);
}

TEST_PANICS("holds the sx lock table already", an_sx_lock_does_not_recurse_unasked)
{
	sx_init(&sx, "table");
	sx_xlock(&sx);
	sx_xlock(&sx);
}

/* Two threads take turns. A lost wakeup would stop them both. */
static void
play(int parity)
{
	for (int i = 0; i < 500; i++) {
		sx_xlock(&sx);
		while (turn % 2 != parity)
			cv_wait(&cv, &sx);
		turn++;
		cv_signal(&cv);
		sx_xunlock(&sx);
	}
}

static void
play_odd(void *arg __unused)
{
	play(1);
}

TEST(a_condition_variable_loses_no_signal_under_an_sx_lock)
{
	sx_init(&sx, "turns");
	cv_init(&cv, "turn");
	struct thread *other = start(play_odd);
	play(0);
	OK(kthread_join(other, 0));
	EQUAL(turn, 1000);
}

TEST(timed_waits_last_at_least_their_time)
{
	sbintime_t began = sbinuptime();
	int first_tick = ticks;

	cv_init(&cv, "never");
	mtx_lock(&Giant);
	EQUAL(cv_timedwait(&cv, &Giant, 10), EWOULDBLOCK);
	cv_destroy(&cv);
	mtx_unlock(&Giant);
	EQUAL(pause("nap", 10), EWOULDBLOCK);
	pause_sbt("nap", 10 * SBT_1MS, 0, 0);
	DELAY(10000);
	CHECK(sbinuptime() - began >= 40 * SBT_1MS);
	AWAIT(ticks - first_tick >= 40);
}
