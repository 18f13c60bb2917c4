/* FreeBSD's numbers, and the manual pages' signatures. */
#include "rig.h"

#define IS(value, number) _Static_assert((value) == (number), #value)
#define HAS_TYPE(function, ...) _Static_assert(_Generic(&function, __VA_ARGS__: 1, default: 0), #function)

IS(BUS_DMA_WAITOK, 0); IS(BUS_DMA_NOWAIT, 1); IS(BUS_DMA_ALLOCNOW, 2); IS(BUS_DMA_COHERENT, 4);
IS(BUS_DMA_ZERO, 8); IS(BUS_DMA_NOWRITE, 0x100); IS(BUS_DMA_NOCACHE, 0x200);
IS(BUS_DMA_KEEP_PG_OFFSET, 0x400); IS(BUS_DMA_LOCK, 1); IS(BUS_DMA_UNLOCK, 2);
IS(BUS_DMASYNC_PREREAD, 1); IS(BUS_DMASYNC_POSTREAD, 2); IS(BUS_DMASYNC_PREWRITE, 4);
IS(BUS_DMASYNC_POSTWRITE, 8);
IS(BUS_SPACE_MAXADDR_24BIT, (1 << 24) - 1); IS(BUS_SPACE_MAXADDR_32BIT, (1ULL << 32) - 1);
IS(BUS_SPACE_MAXADDR_40BIT, (1ULL << 40) - 1); IS(BUS_SPACE_MAXADDR_48BIT, (1ULL << 48) - 1);
IS(BUS_SPACE_MAXADDR, (bus_addr_t)-1);
IS(RFFDG, 4); IS(RFPROC, 0x10); IS(RFMEM, 0x20); IS(RFNOWAIT, 0x40); IS(RFCFDG, 0x1000);
IS(RFSTOPPED, 0x20000); IS(RFHIGHPID, 0x40000); IS(PCATCH, 0x100); IS(PDROP, 0x200);
IS(SHUTDOWN_PRI_FIRST, 0); IS(SHUTDOWN_PRI_DEFAULT, 10000); IS(SHUTDOWN_PRI_LAST, 20000);
IS(SI_ORDER_FIRST, 0); IS(SI_ORDER_EIGHTH, 7); IS(SI_ORDER_MIDDLE, 0x1000000);
IS(SI_ORDER_ANY, 0xfffffff); IS(SI_SUB_KTHREAD_INIT, 0xe000000); IS(SI_SUB_KTHREAD_PAGE, 0xe400000);
IS(SI_SUB_KTHREAD_VM, 0xe800000); IS(SI_SUB_KTHREAD_BUF, 0xea00000);
IS(SI_SUB_KTHREAD_UPDATE, 0xec00000); IS(SI_SUB_KTHREAD_IDLE, 0xee00000);

#define ON_MAP bus_dma_tag_t, bus_dmamap_t
#define CALLBACK bus_dmamap_callback_t *, void *, int
#define CALLBACK2 bus_dmamap_callback2_t *, void *, int
typedef void thread_function(void *);

HAS_TYPE(bus_dma_tag_create, int (*)(bus_dma_tag_t, bus_size_t, bus_addr_t, bus_addr_t, bus_addr_t,
    bus_dma_filter_t *, void *, bus_size_t, int, bus_size_t, int, bus_dma_lock_t *, void *,
    bus_dma_tag_t *));
HAS_TYPE(bus_dma_tag_destroy, int (*)(bus_dma_tag_t));
HAS_TYPE(bus_dma_tag_set_domain, int (*)(bus_dma_tag_t, int));
HAS_TYPE(bus_dmamap_load_crp, int (*)(ON_MAP, struct cryptop *, CALLBACK));
HAS_TYPE(bus_dmamap_load_crp_buffer, int (*)(ON_MAP, struct crypto_buffer *, CALLBACK));
HAS_TYPE(bus_dmamap_create, int (*)(bus_dma_tag_t, int, bus_dmamap_t *));
HAS_TYPE(bus_dmamap_destroy, int (*)(ON_MAP));
HAS_TYPE(bus_dmamap_load, int (*)(ON_MAP, void *, bus_size_t, CALLBACK));
HAS_TYPE(bus_dmamap_load_bio, int (*)(ON_MAP, struct bio *, CALLBACK));
HAS_TYPE(bus_dmamap_load_ccb, int (*)(ON_MAP, union ccb *, CALLBACK));
HAS_TYPE(bus_dmamap_load_mem, int (*)(ON_MAP, struct memdesc *, CALLBACK));
HAS_TYPE(bus_dmamap_load_mbuf, int (*)(ON_MAP, struct mbuf *, CALLBACK2));
HAS_TYPE(bus_dmamap_load_mbuf_sg, int (*)(ON_MAP, struct mbuf *, bus_dma_segment_t *, int *, int));
HAS_TYPE(bus_dmamap_load_uio, int (*)(ON_MAP, struct uio *, CALLBACK2));
HAS_TYPE(bus_dmamap_unload, void (*)(ON_MAP));
HAS_TYPE(bus_dmamap_sync, void (*)(ON_MAP, bus_dmasync_op_t));
HAS_TYPE(bus_dmamem_alloc, int (*)(bus_dma_tag_t, void **, int, bus_dmamap_t *));
HAS_TYPE(bus_dmamem_free, void (*)(bus_dma_tag_t, void *, bus_dmamap_t));
HAS_TYPE(busdma_lock_mutex, bus_dma_lock_t *);
HAS_TYPE(dflt_lock, bus_dma_lock_t *);
HAS_TYPE(kthread_start, void (*)(const void *));
HAS_TYPE(kthread_shutdown, void (*)(void *, int));
HAS_TYPE(kthread_add, int (*)(thread_function *, void *, struct proc *, struct thread **, int, int,
    const char *, ...));
HAS_TYPE(kthread_resume, int (*)(struct thread *));
HAS_TYPE(kthread_suspend, int (*)(struct thread *, int));
HAS_TYPE(kthread_suspend_check, void (*)(void));
HAS_TYPE(kproc_start, void (*)(const void *));
HAS_TYPE(kproc_shutdown, void (*)(void *, int));
HAS_TYPE(kproc_create, int (*)(thread_function *, void *, struct proc **, int, int, const char *, ...));
HAS_TYPE(kproc_resume, int (*)(struct proc *));
HAS_TYPE(kproc_suspend, int (*)(struct proc *, int));
HAS_TYPE(kproc_suspend_check, void (*)(struct proc *));

TEST(a_tick_is_a_millisecond)
{
	EQUAL(hz, 1000);
}

TEST_EVERYWHERE(the_calls_work_through_their_addresses)
{
	int (*load)(ON_MAP, void *, bus_size_t, CALLBACK) = bus_dmamap_load;
	void (*sync)(ON_MAP, bus_dmasync_op_t) = bus_dmamap_sync;
	void (*unload)(ON_MAP) = bus_dmamap_unload;
	bus_dma_tag_t tag = TAG(BD_NSEGMENTS(1));
	bus_dmamap_t map = new_map(tag);
	struct result result = { 0 };
	char *buf = pages(1), seen[100];

	OK(load(tag, map, buf, sizeof(seen), record, &result, 0));
	sync(tag, map, BUS_DMASYNC_PREWRITE);
	device_reads(&result, seen, sizeof(seen));
	OK(memcmp(seen, buf, sizeof(seen)));
	unload(tag, map);
	OK(LOAD(tag, map, buf, 1, &result, 0));
}
