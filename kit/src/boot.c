/* Boot time, which is the first mi_startup(), and config_intrhook(9). */
#include "private.h"

KIT_MUTEX(hooks_lock, "config hooks");

/* What a step allocates that is no module's. Nothing unloads it. */
static const struct busdma_kit_owner kernel;
static const struct busdma_kit_owner *_Atomic current_owner;
bool busdma_kit_stays;

/* The hooks that boot is to run, or is waiting for. Those who wait for one sleep on this. */
static TAILQ_HEAD(hook_list, intr_config_hook) hooks = TAILQ_HEAD_INITIALIZER(hooks);

const struct busdma_kit_owner *
busdma_kit_boot_owner(void)
{
	return (current_owner);
}

void
busdma_kit_boot_set_owner(const struct busdma_kit_owner *owner)
{
	if (current_owner != NULL)
		current_owner = owner != NULL ? owner : &kernel;
}

static void
begin_boot(const void *arg __unused)
{
	mtx_lock(&Giant);
	current_owner = &kernel;
}
SYSINIT(busdma_kit_begin_boot, 0, SI_ORDER_FIRST, begin_boot, NULL)

static struct intr_config_hook *
first_queued(void)
{
	struct intr_config_hook *hook = TAILQ_FIRST(&hooks);

	while (hook != NULL && hook->ich_state != ICHS_QUEUED)
		hook = TAILQ_NEXT(hook, ich_links);
	return (hook);
}

static void
finish_boot(const void *arg __unused)
{
	mtx_lock(&hooks_lock);
	while (!TAILQ_EMPTY(&hooks)) {
		struct intr_config_hook *hook = first_queued();

		if (hook != NULL) {
			hook->ich_state = ICHS_RUNNING;
			mtx_unlock(&hooks_lock);
			hook->ich_func(hook->ich_arg);
			mtx_lock(&hooks_lock);
		} else {
			int error = msleep(&hooks, &hooks_lock, 0, "conifhk", 60 * hz);

			if (error != 0)
				panic("a config_intrhook or a root_mount_hold has held up the boot for a minute");
		}
	}
	current_owner = NULL;
	mtx_unlock(&hooks_lock);
	mtx_unlock(&Giant);
}
SYSINIT(busdma_kit_finish_boot, SI_SUB_LAST, SI_ORDER_ANY, finish_boot, NULL)

/* False if the boot is over. */
static bool
hold_boot(struct intr_config_hook *hook, int state)
{
	mtx_lock(&hooks_lock);
	bool is_booting = current_owner != NULL;
	hook->ich_state = is_booting ? state : ICHS_RUNNING;
	if (is_booting)
		TAILQ_INSERT_TAIL(&hooks, hook, ich_links);
	wakeup(&hooks);
	mtx_unlock(&hooks_lock);
	return (is_booting);
}

int
config_intrhook_establish(struct intr_config_hook *hook)
{
	if (!hold_boot(hook, ICHS_QUEUED))
		hook->ich_func(hook->ich_arg);
	return (0);
}

static bool
holds_boot(const struct intr_config_hook *hook)
{
	const struct intr_config_hook *other = TAILQ_FIRST(&hooks);

	while (other != NULL && other != hook)
		other = TAILQ_NEXT(other, ich_links);
	return (other != NULL);
}

static void
remove_hook(struct intr_config_hook *hook)
{
	if (holds_boot(hook))
		TAILQ_REMOVE(&hooks, hook, ich_links);
	hook->ich_state = ICHS_DONE;
	wakeup(&hooks);
}

void
config_intrhook_disestablish(struct intr_config_hook *hook)
{
	mtx_lock(&hooks_lock);
	remove_hook(hook);
	mtx_unlock(&hooks_lock);
}

int
config_intrhook_drain(struct intr_config_hook *hook)
{
	mtx_lock(&hooks_lock);
	/* A driver's detach may not know whether the hook was ever established. */
	int state = hook->ich_state != 0 ? hook->ich_state : ICHS_DONE;
	if (state == ICHS_QUEUED)
		remove_hook(hook);
	while (hook->ich_state == ICHS_RUNNING)
		msleep(&hooks, &hooks_lock, 0, "confhd", 0);
	mtx_unlock(&hooks_lock);
	return (state);
}

struct oneshot {
	struct intr_config_hook hook;
	ich_func_t func;
	void *arg;
};

static void
run_oneshot(void *arg)
{
	struct oneshot *oneshot = arg;

	oneshot->func(oneshot->arg);
	config_intrhook_disestablish(&oneshot->hook);
	free(oneshot, M_TEMP);
}

void
config_intrhook_oneshot(ich_func_t func, void *arg)
{
	struct oneshot *oneshot = malloc(sizeof(*oneshot), M_TEMP, M_SURE);

	*oneshot = (struct oneshot){ { .ich_func = run_oneshot, .ich_arg = oneshot }, func, arg };
	config_intrhook_establish(&oneshot->hook);
}

void
root_mount_hold_token(const char *name __unused, struct root_hold_token *token)
{
	(void)hold_boot(&token->hook, ICHS_RUNNING);
}

void
root_mount_rel(struct root_hold_token *token)
{
	if (token != NULL)
		config_intrhook_disestablish(&token->hook);
}
