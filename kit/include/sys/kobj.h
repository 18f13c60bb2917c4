/* kobj(9), for the kit's interfaces and those that a tree's makeobjops.awk generates. Nothing is cached. */
#ifndef BUSDMA_KIT_SYS_KOBJ_H
#define BUSDMA_KIT_SYS_KOBJ_H

#include <sys/malloc.h>

typedef void (*kobjop_t)(void);
typedef struct kobjop_desc *kobjop_desc_t;
typedef struct kobj_class *kobj_class_t;

typedef const struct kobj_method {
	kobjop_desc_t desc;
	kobjop_t func;
} kobj_method_t;

/* Its address names a method. */
struct kobjop_desc {
	u_int id;
	struct kobj_method deflt;
};

typedef struct kobj_ops {
	kobj_class_t cls;
} *kobj_ops_t;

struct kobj_class {
	const char *name;
	kobj_method_t *methods;
	size_t size;
	kobj_class_t base;
	struct kobj_ops ops;
};

#define KOBJMETHOD(name, func) { &name##_desc, (kobjop_t)(1 ? (func) : (name##_t *)NULL) }
#define KOBJMETHOD_END { NULL, NULL }
#define DECLARE_CLASS(class) extern struct kobj_class class
#define DEFINE_CLASS_0(name, class, methods, size) \
	struct kobj_class class = { #name, methods, size, NULL, { NULL } }
#define DEFINE_CLASS_1(name, class, methods, size, base) \
	struct kobj_class class = { #name, methods, size, &(base), { NULL } }
#define DEFINE_CLASS(name, methods, size) DEFINE_CLASS_0(name, name##_class, methods, size)

/* Declares a method of the kit's own. Its default is given where it is called. */
#define BUSDMA_KIT_DECLARE_METHOD(result, name, ...)	\
	typedef result name##_t(__VA_ARGS__);		\
	__attribute__((__weak__)) struct kobjop_desc name##_desc

/* What an object starts with. A device is an object too, though it has no such field. */
#define KOBJ_FIELDS kobj_ops_t ops
typedef struct kobj {
	KOBJ_FIELDS;
} *kobj_t;

void kobj_init(kobj_t object, kobj_class_t cls);
kobj_t busdma_kit_kobj_create(kobj_class_t cls, const struct malloc_type *type, int flags, const char *site);
#define kobj_create(...) busdma_kit_kobj_create(__VA_ARGS__, BUSDMA_SITE)
/* It frees the object, unless the type is NULL. */
void kobj_delete(kobj_t object, const struct malloc_type *type);
/* A class needs no compiling. */
#define kobj_class_compile(cls) ((void)(cls))
#define kobj_class_free(cls) ((void)(cls))

/* The class's method, or its base's, or the default. The class may be NULL. */
kobj_method_t *kobj_lookup_method(const struct kobj_class *cls, kobj_method_t **cache, kobjop_desc_t desc);
/* The default of a method that has been given none. It returns ENXIO. */
int kobj_error_method(void);

/* Generated code passes the object's first field, of which only the address is taken. */
const struct kobj_class *busdma_kit_class_of(const void *object);
#define KOBJOPLOOKUP(field, method) \
	(_m = kobj_lookup_method(busdma_kit_class_of(&(field)), NULL, &method##_desc)->func)

#endif
