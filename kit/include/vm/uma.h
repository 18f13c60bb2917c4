/* zone(9). Each item is a malloc(9) block, and none is cached. */
#ifndef BUSDMA_KIT_VM_UMA_H
#define BUSDMA_KIT_VM_UMA_H

#include <sys/malloc.h>

typedef int (*uma_ctor)(void *item, int size, void *arg, int flags);
typedef void (*uma_dtor)(void *item, int size, void *arg);
typedef int (*uma_init)(void *item, int size, int flags);
typedef void (*uma_fini)(void *item, int size);

/* The fields are the kit's. */
typedef struct uma_zone {
	struct malloc_type uz_type;
	size_t uz_size, uz_alignment;
	uma_ctor uz_ctor;
	uma_dtor uz_dtor;
	uma_init uz_init;
	uma_fini uz_fini;
} *uma_zone_t;

#define UMA_ZONE_CONTIG 0x4
#define UMA_ZONE_NOFREE 0x20

#define UMA_ALIGN_PTR (sizeof(void *) - 1)
#define UMA_ALIGN_CACHE (CACHE_LINE_SIZE - 1)

uma_zone_t busdma_kit_zone_create(const char *name, size_t size, uma_ctor ctor, uma_dtor dtor,
    uma_init init, uma_fini fini, int alignment_mask, uint32_t flags, const char *site);
void *busdma_kit_zone_alloc(uma_zone_t zone, void *arg, int flags, const char *site);
void busdma_kit_zone_free(uma_zone_t zone, void *item, void *arg, const char *site);

#define uma_zcreate(...) busdma_kit_zone_create(__VA_ARGS__, BUSDMA_SITE)
#define uma_zdestroy(zone) free(zone, M_DEVBUF)
#define uma_zalloc_arg(zone, arg, flags) busdma_kit_zone_alloc(zone, arg, flags, BUSDMA_SITE)
#define uma_zalloc(zone, flags) uma_zalloc_arg(zone, NULL, flags)
#define uma_zfree_arg(zone, item, arg) busdma_kit_zone_free(zone, item, arg, BUSDMA_SITE)
#define uma_zfree(zone, item) uma_zfree_arg(zone, item, NULL)

#endif
