/*
 * malloc(9). What is left at exit is a leak, and --fail-each fails each M_NOWAIT call. With one
 * argument, malloc() and free() are still the C library's.
 */
#ifndef BUSDMA_KIT_SYS_MALLOC_H
#define BUSDMA_KIT_SYS_MALLOC_H

#include <sys/systm.h>

#define M_NOWAIT 0x1
#define M_WAITOK 0x2
#define M_ZERO 0x100
#define M_NODUMP 0x800

struct malloc_type {
	const char *ks_shortdesc;
	bool ks_contiguous; /* its blocks are physically contiguous */
};

#define MALLOC_DEFINE(type, name, description) struct malloc_type type[1] = { { .ks_shortdesc = name } }
#define MALLOC_DECLARE(type) extern struct malloc_type type[1]

MALLOC_DECLARE(M_DEVBUF);
MALLOC_DECLARE(M_TEMP);

/* As on FreeBSD, a block is aligned to the power of two that holds it, up to a page. */
void *busdma_kit_malloc(size_t count, size_t size, const struct malloc_type *type, int flags,
    const char *site);
/* It panics unless the block is NULL or is live. A callout or task that is still due in it is a finding. */
void busdma_kit_free(void *block, const struct malloc_type *type, const char *site);
void *busdma_kit_realloc(void *block, size_t size, const struct malloc_type *type, int flags,
    const char *site);

#define busdma_kit_malloc_here(size, type, flags) busdma_kit_malloc(1, size, type, flags, BUSDMA_SITE)
#define busdma_kit_free_here(block, type) busdma_kit_free(block, type, BUSDMA_SITE)
#define busdma_kit_realloc_here(...) busdma_kit_realloc(__VA_ARGS__, BUSDMA_SITE)

#define malloc(...) BUSDMA_KIT_IF_SEVERAL(busdma_kit_malloc_here, malloc, __VA_ARGS__)(__VA_ARGS__)
#define free(...) BUSDMA_KIT_IF_SEVERAL(busdma_kit_free_here, free, __VA_ARGS__)(__VA_ARGS__)
#define realloc(...) BUSDMA_KIT_FIFTH(__VA_ARGS__, busdma_kit_realloc_here, ~, realloc, ~, ~)(__VA_ARGS__)
#define mallocarray(count, size, type, flags) busdma_kit_malloc(count, size, type, flags, BUSDMA_SITE)

char *busdma_kit_strdup(const char *text, const struct malloc_type *type, const char *site);
#define busdma_kit_strdup_here(text, type) busdma_kit_strdup(text, type, BUSDMA_SITE)
#define strdup(...) BUSDMA_KIT_IF_SEVERAL(busdma_kit_strdup_here, strdup, __VA_ARGS__)(__VA_ARGS__)

/* There is one domain. */
#define DOMAINSET_PREF(domain) (domain)
#define malloc_domainset(size, type, domains, flags) ((void)(domains), malloc(size, type, flags))
#define free_domain(block, type) free(block, type)

#endif
