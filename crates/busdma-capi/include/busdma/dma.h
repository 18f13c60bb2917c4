/* bus_dma(9): tags, maps, syncs and DMA memory. */
#ifndef BUSDMA_DMA_H
#define BUSDMA_DMA_H

#include <busdma/base.h>

typedef uint64_t bus_addr_t;
typedef size_t bus_size_t;
typedef struct bus_dma_tag *bus_dma_tag_t;
typedef struct bus_dmamap *bus_dmamap_t;

typedef struct bus_dma_segment {
	bus_addr_t ds_addr;
	bus_size_t ds_len;
} bus_dma_segment_t;

#define BUS_SPACE_MAXADDR_24BIT 0xffffffU
#define BUS_SPACE_MAXADDR_32BIT 0xffffffffU
#define BUS_SPACE_MAXADDR_36BIT 0xfffffffffULL
#define BUS_SPACE_MAXADDR_40BIT 0xffffffffffULL
#define BUS_SPACE_MAXADDR_46BIT 0x3fffffffffffULL
#define BUS_SPACE_MAXADDR_48BIT 0xffffffffffffULL
#define BUS_SPACE_MAXADDR UINT64_MAX
#define BUS_SPACE_MAXSIZE_24BIT 0xffffffU
#define BUS_SPACE_MAXSIZE_32BIT 0xffffffffU
#define BUS_SPACE_MAXSIZE SIZE_MAX
#define BUS_SPACE_UNRESTRICTED (~0)

#define BUS_DMA_WAITOK 0x0
#define BUS_DMA_NOWAIT 0x1
#define BUS_DMA_ALLOCNOW 0x2
#define BUS_DMA_COHERENT 0x4
#define BUS_DMA_ZERO 0x8
#define BUS_DMA_NOWRITE 0x100 /* for a load: the device only reads */
#define BUS_DMA_NOCACHE 0x200
#define BUS_DMA_KEEP_PG_OFFSET 0x400
#define BUS_DMA_LOAD_MBUF 0x800 /* for a load: the buffer shares no cache line with other data */
#define BUS_DMA_STRICT_ORDER 0x10000 /* for a tag: no load overtakes one that is deferred */

typedef int bus_dmasync_op_t;
#define BUS_DMASYNC_PREREAD 1
#define BUS_DMASYNC_POSTREAD 2
#define BUS_DMASYNC_PREWRITE 4
#define BUS_DMASYNC_POSTWRITE 8
/* With PREREAD alone: the buffer's old bytes do not matter, so none are copied into bounce space. */
#define BUS_DMASYNC_FILL 0x10

typedef enum { BUS_DMA_LOCK = 1, BUS_DMA_UNLOCK = 2 } bus_dma_lock_op_t;

typedef int bus_dma_filter_t(void *arg, bus_addr_t address);
typedef void bus_dma_lock_t(void *arg, bus_dma_lock_op_t op);
/* A callback may change the segments. They go if it destroys the map, or loads it again. */
typedef void bus_dmamap_callback_t(void *arg, bus_dma_segment_t *segs, int nseg, int error);
typedef void bus_dmamap_callback2_t(void *arg, bus_dma_segment_t *segs, int nseg,
    bus_size_t mapsize, int error);

/* A tag's arguments. <busdma/template.h> fills one in. */
typedef struct {
	bus_dma_tag_t parent;
	bus_size_t alignment;
	bus_addr_t boundary;
	bus_addr_t lowaddr;
	bus_addr_t highaddr;
	bus_size_t maxsize;
	int nsegments;
	bus_size_t maxsegsize;
	int flags;
	bus_dma_lock_t *lockfunc;
	void *lockfuncarg;
	const char *name;
} bus_dma_template_t;

BUSDMA_API int busdma_tag_create(const bus_dma_template_t *t, bus_dma_filter_t *filter,
    void *filterarg, size_t page_size, bus_dma_tag_t *dmat, const char *site);
BUSDMA_API int busdma_tag_destroy(bus_dma_tag_t dmat, const char *site);
BUSDMA_API int busdma_map_create(bus_dma_tag_t dmat, int flags, bus_dmamap_t *mapp,
    const char *site);
BUSDMA_API int busdma_map_destroy(bus_dma_tag_t dmat, bus_dmamap_t map, const char *site);
BUSDMA_API void busdma_sync(bus_dma_tag_t dmat, bus_dmamap_t map, bus_dmasync_op_t op,
    const char *site);
BUSDMA_API void busdma_sync_range(bus_dma_tag_t dmat, bus_dmamap_t map, bus_size_t offset,
    bus_size_t len, bus_dmasync_op_t op, const char *site);
BUSDMA_API void busdma_unload(bus_dma_tag_t dmat, bus_dmamap_t map, const char *site);
BUSDMA_API int busdma_memory_alloc(bus_dma_tag_t dmat, void **vaddr, int flags,
    bus_dmamap_t *mapp, const char *site);
BUSDMA_API void busdma_memory_free(bus_dma_tag_t dmat, void *vaddr, bus_dmamap_t map,
    const char *site);

/* The lock function for a tag whose lockfuncarg is a struct mtx. */
BUSDMA_API void busdma_lock_mutex(void *arg, bus_dma_lock_op_t op);
/* What a tag with no lock function gets. It panics. */
BUSDMA_API void busdma_default_lock(void *arg, bus_dma_lock_op_t op);
#define dflt_lock busdma_default_lock

BUSDMA_INLINE int
busdma_tag_create_at(bus_dma_tag_t parent, bus_size_t alignment, bus_addr_t boundary,
    bus_addr_t lowaddr, bus_addr_t highaddr, bus_dma_filter_t *filtfunc, void *filtfuncarg,
    bus_size_t maxsize, int nsegments, bus_size_t maxsegsz, int flags, bus_dma_lock_t *lockfunc,
    void *lockfuncarg, bus_dma_tag_t *dmat, const char *site)
{
	const bus_dma_template_t t = { parent, alignment, boundary, lowaddr, highaddr, maxsize,
		nsegments, maxsegsz, flags, lockfunc, lockfuncarg, NULL };

	return (busdma_tag_create(&t, filtfunc, filtfuncarg, PAGE_SIZE, dmat, site));
}

/* A map's first word, and the only one that is not private, has the operations that do anything. */
#define BUSDMA_SYNC_MATTERS(map, op) ((map) != NULL && (*(const int *)(const void *)(map) & (op)) != 0)

BUSDMA_INLINE void
busdma_sync_at(bus_dma_tag_t dmat, bus_dmamap_t map, bus_dmasync_op_t op, const char *site)
{
	if (BUSDMA_SYNC_MATTERS(map, op))
		busdma_sync(dmat, map, op, site);
	__atomic_signal_fence(__ATOMIC_SEQ_CST);
}

BUSDMA_INLINE void
busdma_sync_range_at(bus_dma_tag_t dmat, bus_dmamap_t map, bus_size_t offset, bus_size_t len,
    bus_dmasync_op_t op, const char *site)
{
	if (BUSDMA_SYNC_MATTERS(map, op))
		busdma_sync_range(dmat, map, offset, len, op, site);
	__atomic_signal_fence(__ATOMIC_SEQ_CST);
}

/* Each call is a function, whose address can be taken, and a macro, which adds the caller's line. */

BUSDMA_INLINE int
bus_dma_tag_create(bus_dma_tag_t parent, bus_size_t alignment, bus_addr_t boundary,
    bus_addr_t lowaddr, bus_addr_t highaddr, bus_dma_filter_t *filtfunc, void *filtfuncarg,
    bus_size_t maxsize, int nsegments, bus_size_t maxsegsz, int flags, bus_dma_lock_t *lockfunc,
    void *lockfuncarg, bus_dma_tag_t *dmat)
{
	return (busdma_tag_create_at(parent, alignment, boundary, lowaddr, highaddr, filtfunc,
	    filtfuncarg, maxsize, nsegments, maxsegsz, flags, lockfunc, lockfuncarg, dmat, NULL));
}
#define bus_dma_tag_create(...) busdma_tag_create_at(__VA_ARGS__, BUSDMA_SITE)

BUSDMA_INLINE int
bus_dma_tag_destroy(bus_dma_tag_t dmat)
{
	return (busdma_tag_destroy(dmat, NULL));
}
#define bus_dma_tag_destroy(...) busdma_tag_destroy(__VA_ARGS__, BUSDMA_SITE)

/* The domain is only a preference, and a platform has one kind of memory. */
BUSDMA_INLINE int
bus_dma_tag_set_domain(bus_dma_tag_t dmat, int domain)
{
	(void)dmat, (void)domain;
	return (0);
}

BUSDMA_INLINE int
bus_dmamap_create(bus_dma_tag_t dmat, int flags, bus_dmamap_t *mapp)
{
	return (busdma_map_create(dmat, flags, mapp, NULL));
}
#define bus_dmamap_create(...) busdma_map_create(__VA_ARGS__, BUSDMA_SITE)

BUSDMA_INLINE int
bus_dmamap_destroy(bus_dma_tag_t dmat, bus_dmamap_t map)
{
	return (busdma_map_destroy(dmat, map, NULL));
}
#define bus_dmamap_destroy(...) busdma_map_destroy(__VA_ARGS__, BUSDMA_SITE)

BUSDMA_INLINE void
bus_dmamap_sync(bus_dma_tag_t dmat, bus_dmamap_t map, bus_dmasync_op_t op)
{
	busdma_sync_at(dmat, map, op, NULL);
}
#define bus_dmamap_sync(...) busdma_sync_at(__VA_ARGS__, BUSDMA_SYNC_SITE)

/*
 * Syncs only these bytes of the load. Any that lie past its end are left out. The load's callback must
 * not have changed the segments' lengths.
 */
BUSDMA_INLINE void
bus_dmamap_sync_range(bus_dma_tag_t dmat, bus_dmamap_t map, bus_size_t offset, bus_size_t len,
    bus_dmasync_op_t op)
{
	busdma_sync_range_at(dmat, map, offset, len, op, NULL);
}
#define bus_dmamap_sync_range(...) busdma_sync_range_at(__VA_ARGS__, BUSDMA_SYNC_SITE)

BUSDMA_INLINE void
bus_dmamap_unload(bus_dma_tag_t dmat, bus_dmamap_t map)
{
	busdma_unload(dmat, map, NULL);
}
#define bus_dmamap_unload(...) busdma_unload(__VA_ARGS__, BUSDMA_SITE)

BUSDMA_INLINE int
bus_dmamem_alloc(bus_dma_tag_t dmat, void **vaddr, int flags, bus_dmamap_t *mapp)
{
	return (busdma_memory_alloc(dmat, vaddr, flags, mapp, NULL));
}
#define bus_dmamem_alloc(...) busdma_memory_alloc(__VA_ARGS__, BUSDMA_SITE)

BUSDMA_INLINE void
bus_dmamem_free(bus_dma_tag_t dmat, void *vaddr, bus_dmamap_t map)
{
	busdma_memory_free(dmat, vaddr, map, NULL);
}
#define bus_dmamem_free(...) busdma_memory_free(__VA_ARGS__, BUSDMA_SITE)

#endif
