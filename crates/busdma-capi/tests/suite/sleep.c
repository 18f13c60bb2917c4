/* Mutexes, sleep and wakeup. */
#include "rig.h"

static struct mtx mutex;
static int asleep, awake;

TEST(a_wakeup_is_not_remembered_and_a_sleep_lasts_its_ticks)
{
	wakeup(&asleep);
	long long began = milliseconds();
	EQUAL(tsleep(&asleep, PRIBIO, "late", 30), EWOULDBLOCK);
	CHECK(milliseconds() - began >= 30);
	EQUAL(tsleep(&asleep, 0, NULL, -5), EWOULDBLOCK);
}

TEST(msleep_takes_the_mutex_back_unless_told_to_drop_it)
{
	mtx_init(&mutex, "sleep", NULL, MTX_DEF);
	mtx_lock(&mutex);
	EQUAL(msleep(&asleep, &mutex, 0, "keep", 1), EWOULDBLOCK);
	CHECK(mtx_owned(&mutex));
	EQUAL(msleep(&asleep, &mutex, PDROP, "drop", 1), EWOULDBLOCK);
	CHECK(!mtx_owned(&mutex));
	EQUAL(msleep(&asleep, &mutex, 0, "unheld", 1), EINVAL);
	EQUAL(tsleep(NULL, 0, "nowhere", 1), EINVAL);
	mtx_destroy(&mutex);
}

static void
sleeper(void *arg)
{
	mtx_lock(&mutex);
	asleep++;
	wakeup(&asleep);
	OK(msleep(arg, &mutex, 0, "queue", 0));
	awake++;
	wakeup(&awake);
	mtx_unlock(&mutex);
}

static void
await_count(const int *counter, int count)
{
	while (*counter < count)
		OK(msleep(counter, &mutex, 0, "count", 0));
}

TEST(wakeup_one_wakes_one_and_wakeup_the_rest_and_none_is_missed)
{
	static char channel;

	mtx_init(&mutex, "sleep", NULL, MTX_DEF);
	mtx_lock(&mutex);
	for (int i = 0; i < 20; i++)
		OK(kthread_add(sleeper, &channel, NULL, NULL, 0, 0, "sleeper"));
	await_count(&asleep, 20);
	wakeup_one(&channel);
	await_count(&awake, 1);
	EQUAL(msleep(&awake, &mutex, 0, "quiet", 20), EWOULDBLOCK);
	wakeup(&channel);
	await_count(&awake, 20);
	mtx_unlock(&mutex);
}

static void
try_from_outside(void *arg)
{
	*(int *)arg = mtx_owned(&mutex) || mtx_trylock(&mutex);
}

TEST(a_recursive_mutex_is_held_until_its_last_unlock)
{
	struct thread *td;
	int taken = -1;

	mtx_init(&mutex, "recursive", NULL, MTX_RECURSE);
	mtx_lock(&mutex);
	CHECK(mtx_trylock(&mutex));
	EQUAL(msleep(&asleep, &mutex, 0, "twice", 1), EINVAL);
	mtx_unlock(&mutex);
	OK(kthread_add(try_from_outside, &taken, NULL, &td, 0, 0, "outsider"));
	OK(kthread_join(td, 0));
	EQUAL(taken, 0);
	mtx_unlock(&mutex);
	mtx_assert(&mutex, MA_NOTOWNED);
	mtx_destroy(&mutex);
}

TEST_PANICS("is not recursive", locking_twice_panics)
{
	mtx_init(&mutex, "plain", NULL, MTX_DEF);
	mtx_lock(&mutex);
	mtx_lock(&mutex);
}

TEST_PANICS("is not held", unlocking_a_free_mutex_panics)
{
	mtx_init(&mutex, "plain", NULL, MTX_DEF);
	mtx_unlock(&mutex);
}

TEST_PANICS("is not initialised", locking_a_destroyed_mutex_panics)
{
	mtx_init(&mutex, "plain", NULL, MTX_DEF);
	mtx_destroy(&mutex);
	mtx_lock(&mutex);
}

TEST_PANICS("mtx_assert(&mutex, MA_OWNED) failed", a_false_assertion_panics)
{
	mtx_assert(&mutex, MA_OWNED);
}

TEST_PANICS("panic: ring 3 is stuck", panic_formats_its_message)
{
	panic("ring %d is stuck", 3);
}

TEST(a_mutex_is_initialised_from_mtx_init_to_mtx_destroy)
{
	CHECK(!mtx_initialized(&mutex));
	mtx_init(&mutex, "plain", NULL, MTX_DEF | MTX_DUPOK | MTX_NEW);
	CHECK(mtx_initialized(&mutex));
	mtx_destroy(&mutex);
	CHECK(!mtx_initialized(&mutex));
}

static struct mtx_padalign padded;
MTX_SYSINIT(padded, &padded, "padded", MTX_RECURSE);

TEST(a_padded_mutex_has_a_line_to_itself_and_suits_every_call)
{
	EQUAL(_Alignof(struct mtx_padalign), 64);
	mi_startup();
	mtx_lock(&padded);
	mtx_assert(&padded, MA_OWNED | MA_NOTRECURSED);
	EQUAL(mtx_sleep(&asleep, &padded, 0, "padded", 1), EWOULDBLOCK);
	mtx_lock_flags(&padded, MTX_DUPOK);
	mtx_assert(&padded, MA_OWNED | MA_RECURSED);
	CHECK(mtx_recursed(&padded));
	mtx_destroy(&padded);
}

static void
count_under_spin_mutex(void *arg)
{
	for (int i = 0; i < 10000; i++) {
		mtx_lock_spin(&mutex);
		++*(int *)arg;
		mtx_unlock_spin(&mutex);
	}
	wakeup(arg);
}

TEST(a_spin_mutex_excludes_and_can_be_slept_with)
{
	mtx_init(&mutex, "spin", NULL, MTX_SPIN);
	mtx_lock_spin(&mutex);
	for (int i = 0; i < 3; i++)
		OK(kthread_add(count_under_spin_mutex, &awake, NULL, NULL, 0, 0, "counter"));
	while (awake < 30000)
		OK(msleep_spin(&awake, &mutex, "count", 0));
	CHECK(!mtx_trylock_spin(&mutex));
	mtx_unlock_spin(&mutex);
}

TEST_PANICS("the mutex `plain` is not a spin mutex", spinning_on_a_sleeping_mutex_panics)
{
	mtx_init(&mutex, "plain", NULL, MTX_DEF);
	mtx_lock_spin(&mutex);
}
