/* callout(9). */
#include "rig.h"

#include <sys/malloc.h>

static struct callout callout, others[2];
static struct mtx lock;
static atomic_int calls, order;

static void
note(void *digit)
{
	order = order * 10 + (int)(intptr_t)digit;
	calls++;
}

TEST(callouts_run_in_the_order_of_their_times_and_not_before)
{
	sbintime_t base = sbinuptime() + 20 * SBT_1MS;

	mtx_init(&lock, "driver", NULL, MTX_DEF);
	callout_init_mtx(&callout, &lock, 0);
	/* The first holds up the thread until all are set. */
	mtx_lock(&lock);
	EQUAL(callout_reset(&callout, 1000 * hz, note, (void *)9), 0);
	EQUAL(callout_reset_sbt(&callout, base, 0, note, (void *)1, C_ABSOLUTE), 1);
	callout_reset_sbt(&others[1], base + 2 * SBT_1MS, 0, note, (void *)3, C_ABSOLUTE);
	callout_reset_sbt(&others[0], base + SBT_1MS, 0, note, (void *)2, C_ABSOLUTE);
	mtx_unlock(&lock);
	AWAIT(calls == 3);
	CHECK(order == 123 && sbinuptime() >= base);
	CHECK(callout_active(&callout) && !callout_pending(&callout));
	EQUAL(callout_drain(&callout), -1);
	CHECK(!callout_active(&callout));
}

TEST(a_stop_under_the_lock_cancels_a_call_that_is_waiting_for_it)
{
	mtx_init(&lock, "driver", NULL, MTX_DEF);
	callout_init_mtx(&callout, &lock, 0);
	mtx_lock(&lock);
	callout_reset(&callout, 1, note, NULL);
	AWAIT(!callout_pending(&callout));
	EQUAL(callout_stop(&callout), 1);
	mtx_unlock(&lock);
	callout_drain(&callout);
	EQUAL(calls, 0);
}

static void
repeat(void *arg __unused)
{
	calls++;
	nap(5);
	callout_schedule(&callout, 1);
	calls++;
}

TEST(a_drained_callout_has_returned_and_has_not_set_itself_again)
{
	callout_init(&callout, 1);
	callout_reset(&callout, 1, repeat, NULL);
	AWAIT(calls % 2 == 1);
	callout_drain(&callout);
	CHECK(calls % 2 == 0 && !callout_pending(&callout));
}

TEST(a_callout_under_giant_is_stopped_without_it)
{
	callout_init_mtx(&callout, &Giant, 0);
	callout_reset(&callout, 1000 * hz, note, NULL);
	EQUAL(callout_stop(&callout), 1);
}

static void
note_giant(void *arg __unused)
{
	order = mtx_owned(&Giant);
	calls++;
}

TEST(a_callout_that_is_not_mpsafe_runs_under_giant_and_may_be_drained_under_it)
{
	callout_init(&callout, 0);
	callout_reset(&callout, 1, note_giant, NULL);
	AWAIT(calls == 1);
	mtx_lock(&Giant);
	callout_reset(&callout, 1, note_giant, NULL);
	AWAIT(!callout_pending(&callout));
	callout_drain(&callout);
	mtx_unlock(&Giant);
	CHECK(calls == 1 && order == 1);
}

static void
free_own_block(void *block)
{
	free(block, M_TEMP);
	calls++;
}

TEST(freeing_a_callout_is_a_finding_only_while_it_is_due)
{
	struct callout *due = malloc(sizeof(*due), M_TEMP, M_WAITOK | M_ZERO);
	struct callout *running = malloc(sizeof(*running), M_TEMP, M_WAITOK | M_ZERO);

	(void)DEVICE;
	callout_reset(running, 1, free_own_block, running);
	AWAIT(calls == 1);
	callout_reset(due, 1000 * hz, note, NULL);
	free(due, M_TEMP);
	FINDING("use-after-destroy", __LINE__ - 2);
}

TEST(a_callout_that_is_freed_as_it_waits_for_its_lock_is_named_and_never_runs)
{
	struct callout *due = malloc(sizeof(*due), M_TEMP, M_WAITOK);

	(void)DEVICE;
	callout_init_mtx(due, &Giant, 0);
	mtx_lock(&Giant);
	callout_reset(due, 1, note, (void *)1);
	AWAIT(!callout_pending(due));
	free(due, M_TEMP);
	FINDING("use-after-destroy", __LINE__ - 3);
	mtx_unlock(&Giant);
	callout_reset(&callout, 1, note, (void *)2);
	AWAIT(calls != 0);
	EQUAL(order, 2);
}

TEST_PANICS("needs the callout's mutex", a_stop_without_the_lock_panics)
{
	mtx_init(&lock, "driver", NULL, MTX_DEF);
	callout_init_mtx(&callout, &lock, 0);
	callout_stop(&callout);
}

TEST(a_callout_that_is_initialised_while_it_is_set_is_named_and_never_runs)
{
	(void)DEVICE;
	callout_reset(&callout, 1000 * hz, note, (void *)1);
	callout_init(&callout, 1);
	FINDING("use-after-destroy", __LINE__ - 2);
	callout_reset(&others[0], 1, note, (void *)2);
	AWAIT(calls != 0);
	EQUAL(order, 2);
}

TEST(a_drain_under_the_callouts_mutex_is_named_though_it_need_not_wait)
{
	(void)DEVICE;
	mtx_init(&lock, "driver", NULL, MTX_DEF);
	callout_init_mtx(&callout, &lock, 0);
	mtx_lock(&lock);
	callout_drain(&callout);
	FINDING("sleep-under-lock", __LINE__ - 1);
	mtx_unlock(&lock);
	mtx_destroy(&lock);
	callout_drain(&callout);
}

TEST_PANICS("holds its mutex", a_drain_that_would_wait_for_ever_panics)
{
	mtx_init(&lock, "driver", NULL, MTX_DEF);
	callout_init_mtx(&callout, &lock, 0);
	mtx_lock(&lock);
	callout_reset(&callout, 1, note, NULL);
	AWAIT(!callout_pending(&callout));
	callout_drain(&callout);
}

TEST_PANICS("--> " __FILE__, a_callout_whose_mutex_is_destroyed_names_the_drivers_line)
{
	(void)DEVICE;
	mtx_init(&lock, "driver", NULL, MTX_DEF);
	callout_init_mtx(&callout, &lock, 0);
	mtx_destroy(&lock);
	callout_reset(&callout, 1, note, NULL);
	AWAIT(calls != 0);
}
