/* What subsystems need as they start: hooks, tunables, linker sets, and memory that they keep. */
#include "rig.h"

#include <sys/interrupt.h>
#include <sys/wait.h>

#include <unistd.h>

static enum { ABSENT, REFUSES_TO_UNLOAD, IS_IN_USE, UNLOADS, HOLDS_THE_ROOT } subsystem;
static struct root_hold_token token;
static struct intr_config_hook hook;
static void *soft_interrupt;
static bool later_step_has_run, is_configured;

static void
finish_configuring(void *arg __unused)
{
	is_configured = true;
	config_intrhook_disestablish(&hook);
}

static void
configure(void *arg __unused)
{
	CHECK(later_step_has_run);
	swi_sched(soft_interrupt, 0);
}

static void
release_root(void *arg __unused)
{
	is_configured = true;
	root_mount_rel(&token);
}

static int
subsystem_event(module_t module __unused, int event, void *arg __unused)
{
	static struct callout boot_delay;

	if (subsystem != ABSENT)
		GIANT_REQUIRED;
	if (event == MOD_QUIESCE)
		return (subsystem == IS_IN_USE ? EBUSY : EOPNOTSUPP);
	if (event == MOD_LOAD && subsystem == HOLDS_THE_ROOT) {
		root_mount_hold_token("subsystem", &token);
		callout_reset(&boot_delay, hz / 20, release_root, NULL);
	} else if (event == MOD_LOAD && subsystem != ABSENT) {
		OK(swi_add(NULL, "configure", finish_configuring, NULL, SWI_CAMBIO, INTR_MPSAFE, &soft_interrupt));
		hook.ich_func = configure;
		OK(config_intrhook_establish(&hook));
	}
	return (event == MOD_UNLOAD && subsystem == REFUSES_TO_UNLOAD ? EINVAL : 0);
}

static moduledata_t subsystem_module = { "subsystem", subsystem_event, NULL };
DECLARE_MODULE(subsystem, subsystem_module, SI_SUB_CONFIGURE, SI_ORDER_FIRST);

static void
later_step(const void *arg __unused)
{
	later_step_has_run = true;
}
SYSINIT(later_step, SI_SUB_SMP, SI_ORDER_ANY, later_step, NULL)

TEST(boot_runs_a_hook_last_and_waits_for_it_and_what_stays_loaded_has_not_leaked)
{
	subsystem = REFUSES_TO_UNLOAD;
	(void)DEVICE;
	mi_startup();
	CHECK(is_configured);
}

TEST(a_module_that_is_in_use_stays_loaded)
{
	subsystem = IS_IN_USE;
	(void)DEVICE;
	mi_startup();
	CHECK(is_configured && !mtx_owned(&Giant));
}

static void
configure_slowly(void *callout)
{
	callout_reset(callout, hz / 20, finish_configuring, NULL);
}

TEST(a_drain_waits_for_a_hook_that_came_after_the_boot)
{
	static struct callout callout;

	mi_startup();
	EQUAL(config_intrhook_drain(&hook), ICHS_DONE);
	hook = (struct intr_config_hook){ .ich_func = configure_slowly, .ich_arg = &callout };
	OK(config_intrhook_establish(&hook));
	config_intrhook_drain(&hook);
	CHECK(is_configured);
}

TEST(the_steps_of_the_boot_are_in_freebsds_order)
{
	CHECK(SI_SUB_TASKQ < SI_SUB_SOFTINTR && SI_SUB_KICK_SCHEDULER < SI_SUB_INT_CONFIG_HOOKS);
}

TEST(boot_waits_for_a_hold_on_the_root_file_system)
{
	subsystem = HOLDS_THE_ROOT;
	mi_startup();
	CHECK(is_configured);
}

TEST(what_a_module_keeps_after_its_unload_is_a_leak)
{
	int status;

	if (fork() == 0) {
		close(STDERR_FILENO);
		subsystem = UNLOADS;
		(void)DEVICE;
		mi_startup();
		exit(0);
	}
	CHECK(wait(&status) > 0 && WIFEXITED(status) && WEXITSTATUS(status) == 1);
}

static int
double_it(SYSCTL_HANDLER_ARGS)
{
	int value = 0, error = sysctl_handle_int(oidp, &value, 0, req);

	*(int *)arg1 = 2 * value;
	return (error);
}

TEST(a_sysctl_is_set_from_the_environment_only_if_it_is_a_tunable)
{
	int ring = 1, plain = 1, unfetched = 1, doubled = 1, own = 1;
	uint64_t large = 1;
	char text[8] = "old";
	bool flag = false;

	OK(setenv("hw.my_card.ring_size", "256", 1) || setenv("hw.my_card.large", "8g", 1) ||
	    setenv("hw.my_card.flag", "2", 1) || setenv("hw.my_card.queue.name", "new", 1) ||
	    setenv("dev.card.0.own", "-3", 1));
	const struct sysctl_oid_list *list = SYSCTL_STATIC_CHILDREN(_hw_my_card);
	SYSCTL_ADD_INT(NULL, list, OID_AUTO, "ring_size", CTLFLAG_RDTUN, &ring, 0, "");
	SYSCTL_ADD_INT(NULL, list, OID_AUTO, "ring_size", CTLFLAG_RW, &plain, 0, "");
	SYSCTL_ADD_INT(NULL, list, OID_AUTO, "ring_size", CTLFLAG_RWTUN | CTLFLAG_NOFETCH, &unfetched, 0, "");
	SYSCTL_ADD_PROC(NULL, list, OID_AUTO, "ring_size", CTLTYPE_INT | CTLFLAG_RWTUN, &doubled, 0, double_it, "I", "");
	SYSCTL_ADD_U64(NULL, list, OID_AUTO, "large", CTLFLAG_RDTUN, &large, 0, "");
	SYSCTL_ADD_BOOL(NULL, list, OID_AUTO, "flag", CTLFLAG_RDTUN, &flag, 0, "");
	list = SYSCTL_CHILDREN(SYSCTL_ADD_NODE(NULL, list, OID_AUTO, "queue", CTLFLAG_RD, 0, ""));
	SYSCTL_ADD_STRING(NULL, list, OID_AUTO, "name", CTLFLAG_RDTUN, text, sizeof(text), "");
	CHECK(ring == 256 && plain == 1 && unfetched == 1 && doubled == 512 && large == 8ULL << 30 && flag);
	SAME_TEXT(text, "new");

	OK(device_probe_and_attach(DEVICE));
	SYSCTL_ADD_INT(NULL, SYSCTL_CHILDREN(device_get_sysctl_tree(DEVICE)), OID_AUTO, "own", CTLFLAG_RDTUN, &own, 0, "");
	EQUAL(own, -3);
	OK(device_detach(DEVICE));
}

static int one = 1, ten = 10;
SET_DECLARE(numbers, int);
SET_DECLARE(nothing, int);
DATA_SET(numbers, one);
DATA_SET(numbers, ten);

TEST(a_linker_set_has_what_was_put_in_it)
{
	int **number, sum = 0;

	SET_FOREACH(number, numbers)
		sum += **number;
	CHECK(sum == 11 && SET_COUNT(numbers) == 2 && SET_COUNT(nothing) == 0);
}
