/* Start-up order, descriptors and shutdown. */
#define _POSIX_C_SOURCE 200809L
#include <unistd.h>

#include "rig.h"

static char order[16];
static atomic_int registered, laps;
static struct proc *flusher;
static struct thread *scrubber;

static void
note(const void *text)
{
	strcat(order, text);
}

static void
flush_for_ever(void)
{
	EVENTHANDLER_REGISTER(shutdown_pre_sync, kproc_shutdown, flusher, SHUTDOWN_PRI_LAST);
	for (registered++;; laps++) {
		kproc_suspend_check(flusher);
		(void)tsleep(flusher, PVM, "flush", 1);
	}
}

static void
scrub_for_ever(void)
{
	EVENTHANDLER_REGISTER(shutdown_pre_sync, kthread_shutdown, scrubber, SHUTDOWN_PRI_LAST);
	for (registered++;; laps++) {
		kthread_suspend_check();
		(void)tsleep(scrubber, PVM, "scrub", 1);
	}
}

static struct kproc_desc flusher_desc = { "flusher", flush_for_ever, &flusher };
static struct kthread_desc scrubber_desc = { "scrubber", scrub_for_ever, &scrubber };

SYSINIT(flusher, SI_SUB_KTHREAD_BUF, SI_ORDER_FIRST, kproc_start, &flusher_desc);
SYSINIT(scrubber, SI_SUB_KTHREAD_BUF, SI_ORDER_FIRST, kthread_start, &scrubber_desc)
SYSINIT(last, SI_SUB_KTHREAD_IDLE, SI_ORDER_FIRST, note, "d");
SYSINIT(third, SI_SUB_KTHREAD_INIT, SI_ORDER_ANY, note, "c");
SYSINIT(first, SI_SUB_KTHREAD_INIT, SI_ORDER_FIRST, note, "a");
SYSINIT(second, SI_SUB_KTHREAD_INIT, SI_ORDER_MIDDLE, note, "b");

/* Runs the first shutdown event, and returns what it logged. */
static const char *
shut_down(void)
{
	static char log[1024];
	int ends[2], saved = dup(STDERR_FILENO);

	CHECK(pipe(ends) == 0 && dup2(ends[1], STDERR_FILENO) >= 0);
	EVENTHANDLER_INVOKE(shutdown_pre_sync, 0);
	CHECK(dup2(saved, STDERR_FILENO) >= 0 && close(ends[1]) == 0);
	CHECK(read(ends[0], log, sizeof(log) - 1) > 0);
	return (log);
}

TEST(steps_run_once_by_subsystem_and_then_order)
{
	SAME_TEXT(order, "");
	mi_startup();
	mi_startup();
	SAME_TEXT(order, "abcd");
}

TEST(daemons_start_from_descriptors_and_stop_for_shutdown)
{
	mi_startup();
	SAME_TEXT(flusher->p_comm, "flusher");
	SAME_TEXT(scrubber->td_name, "scrubber");
	CHECK(scrubber->td_proc == &proc0);
	AWAIT(registered == 2 && laps > 2);
	const char *log = shut_down();
	CHECK(strstr(log, "60s") && strstr(log, "`flusher` stopped") && strstr(log, "`scrubber` stopped"));
	int before = laps;
	nap(20);
	EQUAL(laps, before);
}

static void
never_check(void)
{
	EVENTHANDLER_REGISTER(shutdown_pre_sync, kproc_shutdown, curproc, SHUTDOWN_PRI_FIRST);
	registered++;
	(void)tsleep(&laps, 0, "deaf", 0);
}

TEST(shutdown_gives_up_on_a_deaf_daemon_after_the_tuned_time)
{
	OK(busdma_tune("kern.shutdown.kproc_shutdown_wait", 0));
	kproc_start(&(struct kproc_desc){ "deaf", never_check, NULL });
	AWAIT(registered == 1);
	CHECK(strstr(shut_down(), "`deaf` did not stop"));
}

static void
note_shutdown(void *text, int howto)
{
	EQUAL(howto, 9);
	note(text);
}

TEST(handlers_run_by_event_then_priority_then_registration)
{
	static char names[][2] = { "a", "b", "c", "d", "e", "x" };

	EVENTHANDLER_REGISTER(shutdown_final, note_shutdown, names[4], SHUTDOWN_PRI_FIRST);
	EVENTHANDLER_REGISTER(shutdown_post_sync, note_shutdown, names[3], SHUTDOWN_PRI_FIRST);
	EVENTHANDLER_REGISTER(shutdown_pre_sync, note_shutdown, names[1], SHUTDOWN_PRI_LAST);
	EVENTHANDLER_REGISTER(shutdown_pre_sync, note_shutdown, names[2], SHUTDOWN_PRI_LAST);
	EVENTHANDLER_REGISTER(shutdown_pre_sync, note_shutdown, names[0], SHUTDOWN_PRI_DEFAULT);
	eventhandler_tag removed = EVENTHANDLER_REGISTER(shutdown_pre_sync, note_shutdown, names[5], 0);
	EVENTHANDLER_DEREGISTER(shutdown_pre_sync, removed);
	CHECK(EVENTHANDLER_REGISTER(shutdown_final, NULL, NULL, 0) == NULL);
	EVENTHANDLER_INVOKE(shutdown_pre_sync, 9);
	SAME_TEXT(order, "abc");
	EVENTHANDLER_INVOKE(shutdown_post_sync, 9);
	EVENTHANDLER_INVOKE(shutdown_final, 9);
	SAME_TEXT(order, "abcde");
}

TEST_PANICS("kproc_start: full: error", a_daemon_that_cannot_start_panics)
{
	OK(busdma_tune("kern.maxproc", 0));
	kproc_start(&(struct kproc_desc){ "full", never_check, NULL });
}

typedef void (*link_fn)(void *text, const char *port, int depth);
EVENTHANDLER_DECLARE(link_changed, link_fn);
static eventhandler_tag once;

static void
note_link(void *text, const char *port, int depth)
{
	note(text);
	if (depth > 0)
		EVENTHANDLER_INVOKE(link_changed, port, depth - 1);
}

static void
note_link_once(void *text, const char *port, int depth)
{
	(void)text, (void)depth;
	note(port);
	EVENTHANDLER_DEREGISTER(link_changed, once);
}

TEST(any_event_passes_its_own_arguments_and_a_handler_may_nest_or_remove_itself)
{
	static char name[] = "b";

	EVENTHANDLER_REGISTER(link_changed, note_link, name, EVENTHANDLER_PRI_LAST);
	once = EVENTHANDLER_REGISTER(link_changed, note_link_once, NULL, -1);
	CHECK(EVENTHANDLER_REGISTER(vlan_config, abort, NULL, EVENTHANDLER_PRI_FIRST) != NULL);
	EVENTHANDLER_INVOKE(link_changed, "a", 1);
	SAME_TEXT(order, "abb");
}

static void
linger(void *arg, const char *port, int depth)
{
	(void)arg, (void)port, (void)depth;
	registered++;
	nap(30);
	laps++;
}

static void
change_link(void *arg)
{
	EVENTHANDLER_INVOKE(link_changed, arg, 0);
	kthread_exit();
}

TEST(deregistering_waits_for_a_running_handler)
{
	eventhandler_tag tag = EVENTHANDLER_REGISTER(link_changed, linger, NULL, EVENTHANDLER_PRI_ANY);

	OK(kthread_add(change_link, NULL, NULL, &scrubber, 0, 0, "link"));
	AWAIT(registered == 1);
	EVENTHANDLER_DEREGISTER(link_changed, tag);
	EQUAL(laps, 1);
	OK(kthread_join(scrubber, 0));
}
