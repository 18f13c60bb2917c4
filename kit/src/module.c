/* Loading modules, and unloading them at exit. */
#include "private.h"

/* Only mi_startup() adds to it. */
static SLIST_HEAD(busdma_kit_uninit_list, busdma_kit_uninit) unload_steps;

static void
unload_all(void)
{
	struct busdma_kit_uninit *step;

	if (busdma_kit_stays)
		return;
	mtx_lock(&Giant);
	SLIST_FOREACH(step, &unload_steps, link)
		step->func(step->udata);
	mtx_unlock(&Giant);
}

void
busdma_kit_at_unload(struct busdma_kit_uninit *step)
{
	if (SLIST_EMPTY(&unload_steps))
		atexit(unload_all);
	SLIST_INSERT_HEAD(&unload_steps, step, link);
}

/* A module may refuse. What it allocated as it loaded is then no leak. */
static void
unload_module(const void *udata)
{
	struct module *module = __DECONST(struct module *, udata);
	int error = module->data->evhand(module, MOD_QUIESCE, module->data->priv);

	/* Those two errors mean only that the handler does not know the event. */
	if (error == 0 || error == EOPNOTSUPP || error == EINVAL)
		error = module->data->evhand(module, MOD_UNLOAD, module->data->priv);
	module->owner.is_unloaded = error == 0;
}

void
busdma_kit_module_load(struct module *module)
{
	if (module->data->evhand == NULL)
		return;
	busdma_kit_boot_set_owner(&module->owner);
	int error = module->data->evhand(module, MOD_LOAD, module->data->priv);
	busdma_kit_boot_set_owner(NULL);
	if (error != 0)
		panic("the module %s did not load: error %d", module->data->name, error);
	module->unload = (struct busdma_kit_uninit){ .func = unload_module, .udata = module };
	busdma_kit_at_unload(&module->unload);
}
