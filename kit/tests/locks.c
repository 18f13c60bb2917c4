/* sx(9), rwlock(9), sema(9), refcount(9), condvar(9), critical(9), sleep(9) and Giant. */
#include "rig.h"

#include <sys/condvar.h>
#include <sys/refcount.h>
#include <sys/rwlock.h>
#include <sys/sema.h>
#include <sys/smp.h>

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

static void
signal_under_sx(void *arg __unused)
{
	sx_xlock(&sx);
	wakeup(&turn);
	sx_xunlock(&sx);
}

TEST(msleep_takes_an_sx_lock_too)
{
	sx_init(&sx, "table");
	sx_xlock(&sx);
	struct thread *other = start(signal_under_sx);
	OK(msleep(&turn, &sx, 0, "turn", 0));
	CHECK(sx_xlocked(&sx));
	OK(kthread_join(other, 0));
}

TEST_PANICS("its mutex held just once", a_sleep_without_its_mutex_panics)
{
	mtx_sleep(&turn, mtx_pool_find(mtxpool_sleep, &turn), 0, "turn", 1);
}

TEST_PANICS("the sx lock table held just once", a_sleep_that_could_not_free_its_sx_lock_panics)
{
	sx_init_flags(&sx, "table", SX_RECURSE);
	sx_xlock(&sx);
	sx_xlock(&sx);
	sx_sleep(&turn, &sx, 0, "turn", 1);
}

static void
signal_under_giant(void *arg __unused)
{
	mtx_lock(&Giant);
	mtx_pool_lock(mtxpool_sleep, &turn);
	wakeup(&turn);
	mtx_pool_unlock(mtxpool_sleep, &turn);
	mtx_unlock(&Giant);
}

TEST(every_sleep_drops_giant_and_takes_it_back_as_deep)
{
	struct mtx *lock = mtx_pool_find(mtxpool_sleep, &turn);
	struct mtx *const interlocks[] = { NULL, &Giant, lock };

	for (size_t i = 0; i < nitems(interlocks); i++) {
		mtx_lock(&Giant);
		mtx_lock(&Giant);
		struct thread *other = start(signal_under_giant);
		if (interlocks[i] == lock)
			mtx_lock(lock);
		OK(msleep(&turn, interlocks[i], 0, "turn", 0));
		if (interlocks[i] == lock)
			mtx_unlock(lock);
		mtx_unlock(&Giant);
		mtx_unlock(&Giant);
		CHECK(!mtx_owned(&Giant));
		OK(kthread_join(other, 0));
	}
}

static void
check_under_giant(void *arg __unused)
{
	mtx_lock(&Giant);
	while (turn == 0)
		kthread_suspend_check();
	GIANT_REQUIRED;
	mtx_unlock(&Giant);
}

TEST(giant_is_dropped_to_suspend_to_be_suspended_and_to_join)
{
	mtx_lock(&Giant);
	struct thread *other = start(check_under_giant);
	OK(kthread_suspend(other, 0));
	turn = 1;
	OK(kthread_resume(other));
	OK(kthread_join(other, 0));
	GIANT_REQUIRED;
	mtx_unlock(&Giant);
}

TEST(a_rwlock_has_many_readers_or_one_writer)
{
	struct rwlock rw;

	rw_init(&rw, "table");
	rw_rlock(&rw);
	CHECK(rw_try_rlock(&rw) && !rw_try_wlock(&rw) && !rw_try_upgrade(&rw));
	rw_runlock(&rw);
	CHECK(rw_try_upgrade(&rw) && rw_wowned(&rw) && !rw_try_rlock(&rw));
	EQUAL(rw_sleep(&turn, &rw, 0, "turn", 1), EWOULDBLOCK);
	rw_assert(&rw, RA_WLOCKED);
	rw_wunlock(&rw);
	rw_destroy(&rw);
}

static struct sema sema;

static void
post_twice(void *arg __unused)
{
	turn = 1;
	sema_post(&sema);
	sema_post(&sema);
}

TEST(a_semaphore_remembers_each_post)
{
	sema_init(&sema, 1, "slots");
	CHECK(sema_trywait(&sema));
	CHECK(!sema_trywait(&sema));
	EQUAL(sema_timedwait(&sema, 1), EWOULDBLOCK);
	struct thread *other = start(post_twice);
	sema_wait(&sema);
	EQUAL(turn, 1);
	OK(kthread_join(other, 0));
	EQUAL(sema_value(&sema), 1);
	OK(sema_timedwait(&sema, 1));
	sema_destroy(&sema);
}

static void
sleep_on_the_semaphores_address(void *arg __unused)
{
	mtx_lock(&Giant);
	turn = 1;
	wakeup(&turn);
	EQUAL(tsleep(&sema, 0, "softc", hz / 10), EWOULDBLOCK);
	mtx_unlock(&Giant);
}

TEST(a_post_wakes_none_who_sleep_on_the_structure_that_the_semaphore_begins)
{
	sema_init(&sema, 0, "slots");
	mtx_lock(&Giant);
	struct thread *other = start(sleep_on_the_semaphores_address);
	while (turn == 0)
		tsleep(&turn, 0, "turn", 0);
	sema_post(&sema);
	mtx_unlock(&Giant);
	OK(kthread_join(other, 0));
}

TEST_PANICS("released at zero", a_reference_count_ends_once)
{
	u_int count;

	refcount_init(&count, 1);
	CHECK(refcount_acquire(&count) == 1 && refcount_acquire_if_not_zero(&count));
	for (int left = 2; left >= 0; left--)
		EQUAL(refcount_release(&count), left == 0);
	CHECK(!refcount_acquire_if_not_zero(&count));
	refcount_release(&count);
}

TEST(a_time_becomes_enough_ticks_and_one_more)
{
	EQUAL(tvtohz(&(struct timeval){ 2, 1 }), 2002);
	EQUAL(tvtohz(&(struct timeval){ -1, 0 }), 1);
	EQUAL(tvtohz(&(struct timeval){ LONG_MAX, 0 }), INT_MAX);
}

static int counts[2];

static void
count_on_this_processor(void *arg __unused)
{
	critical_enter();
	critical_enter();
	int count = counts[curcpu];
	critical_exit();
	nap(2);
	counts[curcpu] = count + 1;
	critical_exit();
}

TEST(a_critical_section_guards_what_belongs_to_its_processor)
{
	struct thread *threads[6];

	for (size_t i = 0; i < nitems(threads); i++)
		threads[i] = start(count_on_this_processor);
	for (size_t i = 0; i < nitems(threads); i++)
		OK(kthread_join(threads[i], 0));
	EQUAL(counts[0] + counts[1], nitems(threads));
}

TEST(an_rwlock_counts_as_a_mutex_and_taking_an_sx_lock_may_sleep)
{
	struct rwlock rw;
	struct mtx mutex;

	(void)DEVICE;
	sx_init(&sx, "sleepable");
	rw_init(&rw, "table");
	mtx_init(&mutex, "driver", NULL, MTX_DEF);
	sx_xlock(&sx);
	tsleep(&turn, 0, "allowed", 1);
	rw_rlock(&rw);
	tsleep(&turn, 0, "forbidden", 1);
	FINDING("sleep-under-lock", __LINE__ - 1);
	mtx_lock(&mutex);
	rw_runlock(&rw);
	sx_xunlock(&sx);
	rw_wlock(&rw);
	FINDING("lock-order", __LINE__ - 1);
	sx_slock(&sx);
	FINDING("sleep-under-lock", __LINE__ - 1);
}

TEST(a_condition_variable_takes_an_rwlock_and_gives_it_back)
{
	struct rwlock table;

	rw_init(&table, "table");
	cv_init(&cv, "cv");
	rw_wlock(&table);
	EQUAL(cv_timedwait(&cv, &table, 1), EWOULDBLOCK);
	CHECK(rw_wowned(&table));
	rw_wunlock(&table);
}
