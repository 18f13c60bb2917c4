/* What the checker finds in threads and mutexes, and what it leaves alone. */
#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <unistd.h>

#include "rig.h"

static struct mtx first, second;
static struct thread *td;
static atomic_int steps, line;

/* Threads are checked once there is a machine. */
static void
set_up(void)
{
	(void)DEVICE;
	mtx_init(&first, "first", NULL, MTX_DEF);
	mtx_init(&second, "second", NULL, MTX_DEF);
}

static void
exit_locked(void *arg)
{
	mtx_lock(&first);
	line = __LINE__ + 1;
	mtx_lock(&second);
	mtx_unlock(&first);
	if (arg != NULL)
		mtx_destroy(arg);
	kthread_exit();
}

TEST(exiting_with_a_mutex_is_laid_at_its_lock)
{
	set_up();
	OK(kthread_add(exit_locked, NULL, NULL, &td, 0, 0, "worker"));
	OK(kthread_join(td, 0));
	FINDING("exit-holding-lock", line);
}

static void *
return_locked(void *arg)
{
	line = __LINE__ + 1;
	mtx_lock(&first);
	if (arg != NULL)
		exit(0);
	return (NULL);
}

TEST(a_thread_that_no_kernel_created_may_not_end_with_a_mutex_either)
{
	pthread_t worker;

	set_up();
	OK(pthread_create(&worker, NULL, return_locked, NULL));
	OK(pthread_join(worker, NULL));
	FINDING("exit-holding-lock", line);
}

TEST(a_thread_may_end_the_program_with_a_mutex_held)
{
	pthread_t worker;

	set_up();
	OK(pthread_create(&worker, NULL, return_locked, &steps));
	OK(pthread_join(worker, NULL));
}

TEST(destroying_a_held_mutex_releases_it)
{
	set_up();
	OK(kthread_add(exit_locked, &second, NULL, &td, 0, 0, "worker"));
	OK(kthread_join(td, 0));
}

static void
sleep_for_good(void *flags)
{
	mtx_lock(&first);
	steps++;
	(void)msleep(&steps, &first, *(int *)flags, "idle", 0);
}

static void
start_sleeper(int flags)
{
	set_up();
	OK(kthread_add(sleep_for_good, &flags, NULL, &td, 0, 0, "sleeper"));
	AWAIT(steps == 1);
	mtx_lock(&first);
	mtx_unlock(&first);
}

TEST(destroying_a_mutex_under_a_sleeper_is_laid_at_the_destroy)
{
	start_sleeper(0);
	mtx_destroy(&first);
	FINDING("use-after-destroy", __LINE__ - 1);
}

static void
keep_first(void *arg)
{
	(void)arg;
	mtx_lock(&first);
	steps++;
	AWAIT(steps == 2);
}

TEST(initialising_a_mutex_that_this_thread_holds_is_laid_at_the_init)
{
	set_up();
	mtx_lock(&first);
	memset(&first, 0, sizeof(first));
	mtx_init(&first, "first", NULL, MTX_DEF | MTX_NEW);
	FINDING("mutex-misuse", __LINE__ - 1);
}

TEST(initialising_a_mutex_that_another_thread_holds_is_laid_at_the_init)
{
	set_up();
	OK(kthread_add(keep_first, NULL, NULL, &td, 0, 0, "holder"));
	AWAIT(steps == 1);
	mtx_init(&first, "first", NULL, MTX_DEF);
	FINDING("mutex-misuse", __LINE__ - 1);
	steps++;
	OK(kthread_join(td, 0));
}

TEST(a_mutex_may_be_initialised_beside_a_held_one_or_once_it_is_released_or_destroyed)
{
	struct mtx row[3];

	set_up();
	mtx_init(&row[1], "middle", NULL, MTX_DEF);
	mtx_lock(&row[1]);
	mtx_init(&row[0], "left", NULL, MTX_DEF);
	mtx_init(&row[2], "right", NULL, MTX_DEF);
	mtx_destroy(&row[1]);
	mtx_init(&row[1], "destroyed", NULL, MTX_DEF);
	mtx_lock(&row[1]);
	mtx_unlock(&row[1]);
	mtx_init(&row[1], "released", NULL, MTX_DEF);
	OK(busdma_sim_findings(NULL, NULL));
}

TEST_PANICS("`first` is being destroyed while another thread", destroying_a_mutex_under_a_waiter_panics)
{
	set_up();
	mtx_lock(&first);
	const struct mtx unwanted = first;
	OK(kthread_add(keep_first, NULL, NULL, &td, 0, 0, "waiter"));
	/* The first mark that a waiter leaves on a mutex is to count itself. */
	AWAIT(memcmp(&first, &unwanted, sizeof(first)) != 0);
	mtx_destroy(&first);
}

TEST(a_sleeper_that_dropped_its_mutex_and_never_wakes_is_no_mistake)
{
	start_sleeper(PDROP);
	mtx_destroy(&first);
	EQUAL(tsleep(&line, 0, "nap", hz / 2), EWOULDBLOCK);
}

TEST_PANICS("error[use-after-destroy]: the mutex `first` is not initialised: it was destroyed at ",
    locking_a_destroyed_mutex_names_the_destroy)
{
	set_up();
	mtx_destroy(&first);
	mtx_lock(&first);
}

TEST_PANICS("error[mutex-misuse]: the mutex `second` is not held", a_stray_unlock_names_the_mutex)
{
	set_up();
	mtx_unlock(&second);
}

TEST(a_sleep_that_is_refused_for_its_mutex_is_laid_at_the_sleep)
{
	set_up();
	EQUAL(msleep(&steps, &first, 0, "unheld", 0), EINVAL);
	FINDING("mutex-misuse", __LINE__ - 1);
	mtx_destroy(&first);
	EQUAL(msleep(&steps, &first, 0, "destroyed", 0), EINVAL);
	FINDING("use-after-destroy", __LINE__ - 1);
}

TEST_PANICS("`main` sleeps on `lost` at " __FILE__, a_lost_wakeup_is_a_deadlock)
{
	start_sleeper(0);
	wakeup(&line);
	(void)tsleep(&line, 0, "lost", 0);
}

static void
lock_in_reverse(void *arg)
{
	(void)arg;
	mtx_lock(&second);
	steps++;
	mtx_lock(&first);
}

TEST_PANICS("`reverse` waits for the mutex `first`, which `main` holds", opposite_orders_are_a_deadlock)
{
	set_up();
	mtx_lock(&first);
	OK(kthread_add(lock_in_reverse, NULL, NULL, NULL, 0, 0, "reverse"));
	AWAIT(steps == 1);
	mtx_lock(&second);
}

static sem_t rung;

static void
ring(int number)
{
	(void)number;
	sem_post(&rung);
}

static void *
wake_when_rung(void *arg)
{
	while (sem_wait(&rung) != 0)
		nap(1);
	mtx_lock(&first);
	wakeup(arg);
	mtx_unlock(&first);
	return (NULL);
}

TEST(a_sleep_that_a_signal_will_end_is_no_deadlock)
{
	pthread_t waker;

	set_up();
	OK(sem_init(&rung, 0, 0));
	OK(sigaction(SIGALRM, &(struct sigaction){ .sa_handler = ring }, NULL));
	mtx_lock(&first);
	OK(pthread_create(&waker, NULL, wake_when_rung, &rung));
	alarm(1);
	OK(msleep(&rung, &first, PDROP, "rung", 0));
	OK(pthread_join(waker, NULL));
}
