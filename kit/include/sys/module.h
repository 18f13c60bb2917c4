/* module(9). Every module is linked in: mi_startup() loads it, and it is unloaded at exit. */
#ifndef BUSDMA_KIT_SYS_MODULE_H
#define BUSDMA_KIT_SYS_MODULE_H

#include <sys/kernel.h>

typedef enum modeventtype { MOD_LOAD, MOD_UNLOAD, MOD_SHUTDOWN, MOD_QUIESCE } modeventtype_t;
typedef struct module *module_t;
typedef int (*modeventhand_t)(module_t module, int event, void *arg);

typedef struct moduledata {
	const char *name;
	modeventhand_t evhand;
	void *priv;
} moduledata_t;

struct busdma_kit_owner {
	bool is_unloaded;
};

struct module {
	struct busdma_kit_owner owner;
	const moduledata_t *data;
	struct busdma_kit_uninit unload;
};

/* It panics if the module's handler fails. */
void busdma_kit_module_load(struct module *module);

#define DECLARE_MODULE(name, moduledata, subsystem, order)				\
	static struct module name##_module_state = { .data = &(moduledata) };		\
	SYSINIT(name##_module, subsystem, order, busdma_kit_module_load, &name##_module_state) \
	BUSDMA_KIT_NOTHING

/* The linker sees to dependencies. */
#define MODULE_DEPEND(module, needed, oldest, preferred, newest) BUSDMA_KIT_NOTHING
#define MODULE_VERSION(module, version) BUSDMA_KIT_NOTHING
#define MODULE_PNP_INFO(format, bus, module, table, ...) BUSDMA_KIT_NOTHING

#endif
