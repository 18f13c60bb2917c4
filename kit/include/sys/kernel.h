/* The library's SYSINIT, with SYSUNINIT, tunables and config_intrhook(9). */
#ifndef BUSDMA_KIT_SYS_KERNEL_H
#define BUSDMA_KIT_SYS_KERNEL_H

#include_next <sys/kernel.h>

#include <sys/linker_set.h>

#define SI_SUB_TUNABLES 0x0700000
#define SI_SUB_KMEM 0x1800000
#define SI_SUB_KLD 0x2000000
#define SI_SUB_TASKQ 0x2880000
#define SI_SUB_SOFTINTR 0x2a00000
#define SI_SUB_INIT_IF 0x3000000
#define SI_SUB_CLOCKS 0x4800000
#define SI_SUB_PSEUDO 0x7000000
#define SI_SUB_KICK_SCHEDULER 0xa000000
#define SI_SUB_INT_CONFIG_HOOKS 0xa800000
#define SI_SUB_SMP 0xf000000

struct busdma_kit_uninit {
	void (*func)(const void *udata);
	const void *udata;
	SLIST_ENTRY(busdma_kit_uninit) link;
};

/* Runs the step at exit, before those added earlier and before the search for leaks. */
void busdma_kit_at_unload(struct busdma_kit_uninit *step);

#define SYSUNINIT(name, subsystem, order, func, udata)					\
	static struct busdma_kit_uninit name##_sys_uninit = {				\
		(void (*)(const void *))(void (*)(void))(func), (const void *)(udata), { NULL } }; \
	SYSINIT(name##_uninit, subsystem, order, busdma_kit_at_unload, &name##_sys_uninit)

#define TUNABLE_INT_FETCH busdma_kit_getenv
#define TUNABLE_LONG_FETCH busdma_kit_getenv
#define TUNABLE_ULONG_FETCH busdma_kit_getenv
#define TUNABLE_INT64_FETCH busdma_kit_getenv
#define TUNABLE_UINT64_FETCH busdma_kit_getenv
#define TUNABLE_QUAD_FETCH busdma_kit_getenv
#define TUNABLE_BOOL_FETCH busdma_kit_getenv
#define TUNABLE_STR_FETCH getenv_string

#define BUSDMA_KIT_JOIN_(left, right) left##right
#define BUSDMA_KIT_JOIN(left, right) BUSDMA_KIT_JOIN_(left, right)
/* Runs a statement before main(). */
#define BUSDMA_KIT_AT_LOAD(statement)							\
	__attribute__((__constructor__)) static void					\
	BUSDMA_KIT_JOIN(busdma_kit_at_load_, __COUNTER__)(void)				\
	{										\
		statement;								\
	}										\
	BUSDMA_KIT_NOTHING

#define TUNABLE_INT(name, pointer) BUSDMA_KIT_AT_LOAD((void)busdma_kit_getenv(name, pointer))
#define TUNABLE_LONG TUNABLE_INT
#define TUNABLE_ULONG TUNABLE_INT
#define TUNABLE_INT64 TUNABLE_INT
#define TUNABLE_UINT64 TUNABLE_INT
#define TUNABLE_QUAD TUNABLE_INT
#define TUNABLE_STR(name, to, size) BUSDMA_KIT_AT_LOAD(getenv_string(name, to, size))

typedef void (*ich_func_t)(void *arg);

struct intr_config_hook {
	ich_func_t ich_func;
	void *ich_arg;
	enum { ICHS_QUEUED = 1, ICHS_RUNNING, ICHS_DONE } ich_state;
	TAILQ_ENTRY(intr_config_hook) ich_links;
};

/*
 * A hook from boot time runs once every module is loaded, and boot then waits until it is disestablished. Devices
 * attach after boot, so their hooks run at once.
 */
int config_intrhook_establish(struct intr_config_hook *hook);
void config_intrhook_disestablish(struct intr_config_hook *hook);
int config_intrhook_drain(struct intr_config_hook *hook);
void config_intrhook_oneshot(ich_func_t func, void *arg);

/* Boot also waits for the holds on the root file system that have a token, as CAM's has. Later ones do nothing. */
struct root_hold_token {
	struct intr_config_hook hook;
};

void root_mount_hold_token(const char *name, struct root_hold_token *token);
#define root_mount_hold(name) ((void)(name), (struct root_hold_token *)NULL)
void root_mount_rel(struct root_hold_token *token);

#endif
