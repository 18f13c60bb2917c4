/* kobj(9). */
#include <sys/kobj.h>

void
kobj_init(kobj_t object, kobj_class_t cls)
{
	cls->ops.cls = cls;
	object->ops = &cls->ops;
}

kobj_t
busdma_kit_kobj_create(kobj_class_t cls, const struct malloc_type *type, int flags, const char *site)
{
	kobj_t object = busdma_kit_malloc(1, cls->size, type, flags | M_ZERO, site);

	if (object != NULL)
		kobj_init(object, cls);
	return (object);
}

void
kobj_delete(kobj_t object, const struct malloc_type *type)
{
	object->ops = NULL;
	if (type != NULL)
		free(object, type);
}

kobj_method_t *
kobj_lookup_method(const struct kobj_class *cls, kobj_method_t **cache __unused, kobjop_desc_t desc)
{
	for (; cls != NULL; cls = cls->base) {
		for (kobj_method_t *method = cls->methods; method->desc != NULL; method++) {
			if (method->desc == desc)
				return (method);
		}
	}
	return (&desc->deflt);
}

int
kobj_error_method(void)
{
	return (ENXIO);
}
