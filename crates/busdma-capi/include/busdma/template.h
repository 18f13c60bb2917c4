/* Tag templates: name only the limits that matter. */
#ifndef BUSDMA_TEMPLATE_H
#define BUSDMA_TEMPLATE_H

#include <busdma/dma.h>

typedef enum {
	BD_PARAM_INVALID,
	BD_PARAM_PARENT,
	BD_PARAM_ALIGNMENT,
	BD_PARAM_BOUNDARY,
	BD_PARAM_LOWADDR,
	BD_PARAM_HIGHADDR,
	BD_PARAM_MAXSIZE,
	BD_PARAM_NSEGMENTS,
	BD_PARAM_MAXSEGSIZE,
	BD_PARAM_FLAGS,
	BD_PARAM_LOCKFUNC,
	BD_PARAM_LOCKFUNCARG,
	BD_PARAM_NAME
} bus_dma_param_key_t;

typedef struct {
	bus_dma_param_key_t key;
	uint64_t num;
	const void *ptr;
	bus_dma_lock_t *func;
} bus_dma_param_t;

#define BUSDMA_NUMBER(key, value) { BD_PARAM_##key, (uint64_t)(value), NULL, NULL }
#define BD_PARENT(value) { BD_PARAM_PARENT, 0, (value), NULL }
#define BD_ALIGNMENT(value) BUSDMA_NUMBER(ALIGNMENT, value)
#define BD_BOUNDARY(value) BUSDMA_NUMBER(BOUNDARY, value)
#define BD_LOWADDR(value) BUSDMA_NUMBER(LOWADDR, value)
#define BD_HIGHADDR(value) BUSDMA_NUMBER(HIGHADDR, value)
#define BD_MAXSIZE(value) BUSDMA_NUMBER(MAXSIZE, value)
#define BD_NSEGMENTS(value) BUSDMA_NUMBER(NSEGMENTS, value)
#define BD_MAXSEGSIZE(value) BUSDMA_NUMBER(MAXSEGSIZE, value)
#define BD_FLAGS(value) BUSDMA_NUMBER(FLAGS, value)
#define BD_LOCKFUNC(value) { BD_PARAM_LOCKFUNC, 0, NULL, (value) }
#define BD_LOCKFUNCARG(value) { BD_PARAM_LOCKFUNCARG, 0, (value), NULL }
#define BD_NAME(value) { BD_PARAM_NAME, 0, (value), NULL }

#define BUS_DMA_TEMPLATE_FILL(t, ...) do {						\
	const bus_dma_param_t busdma_params[] = { __VA_ARGS__ };			\
	bus_dma_template_fill((t), busdma_params,					\
	    sizeof(busdma_params) / sizeof(busdma_params[0]));				\
} while (0)

BUSDMA_API void busdma_template_init(bus_dma_template_t *t, bus_dma_tag_t parent);
BUSDMA_API void busdma_template_clone(bus_dma_template_t *t, bus_dma_tag_t dmat);

/* No limits but the parent's. */
BUSDMA_INLINE void
bus_dma_template_init(bus_dma_template_t *t, bus_dma_tag_t parent)
{
	busdma_template_init(t, parent);
}

/* The arguments that dmat was created with, but for its filter and its name. */
BUSDMA_INLINE void
bus_dma_template_clone(bus_dma_template_t *t, bus_dma_tag_t dmat)
{
	busdma_template_clone(t, dmat);
}

BUSDMA_INLINE void
bus_dma_template_fill(bus_dma_template_t *t, const bus_dma_param_t *params, unsigned int count)
{
	for (unsigned int i = 0; t != NULL && params != NULL && i < count; i++) {
		const bus_dma_param_t *p = &params[i];

		switch (p->key) {
		case BD_PARAM_PARENT: t->parent = (bus_dma_tag_t)(uintptr_t)p->ptr; break;
		case BD_PARAM_ALIGNMENT: t->alignment = (bus_size_t)p->num; break;
		case BD_PARAM_BOUNDARY: t->boundary = p->num; break;
		case BD_PARAM_LOWADDR: t->lowaddr = p->num; break;
		case BD_PARAM_HIGHADDR: t->highaddr = p->num; break;
		case BD_PARAM_MAXSIZE: t->maxsize = (bus_size_t)p->num; break;
		case BD_PARAM_NSEGMENTS: t->nsegments = (int)p->num; break;
		case BD_PARAM_MAXSEGSIZE: t->maxsegsize = (bus_size_t)p->num; break;
		case BD_PARAM_FLAGS: t->flags = (int)p->num; break;
		case BD_PARAM_LOCKFUNC: t->lockfunc = p->func; break;
		case BD_PARAM_LOCKFUNCARG: t->lockfuncarg = (void *)(uintptr_t)p->ptr; break;
		case BD_PARAM_NAME: t->name = (const char *)p->ptr; break;
		default: busdma_panic("bus_dma_template_fill: unknown key");
		}
	}
}

BUSDMA_INLINE int
bus_dma_template_tag(const bus_dma_template_t *t, bus_dma_tag_t *dmat)
{
	return (busdma_tag_create(t, NULL, NULL, PAGE_SIZE, dmat, NULL));
}
#define bus_dma_template_tag(t, dmat) busdma_tag_create((t), NULL, NULL, PAGE_SIZE, (dmat), BUSDMA_SITE)

#endif
