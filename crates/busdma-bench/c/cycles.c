/*
 * `cycles W1 1000` runs that many cycles through the freestanding C library, for counting instructions.
 * A cycle is a load, a PREWRITE, a POSTWRITE and an unload. The workloads and the machine are those of
 * ../src/one_map: coherent, with a page table and a real lock.
 */
#include <string.h>

#include <machine/bus.h>

#include "host.h"

#define PAGES 256
#define SIZE (PAGES * PAGE_SIZE)

static char *memory;
/* For each page: its physical address, and the bytes that are contiguous from there. */
static struct busdma_run page_table[PAGES];
static volatile uint64_t sink;

static struct busdma_run
translate(void *context, const void *address, size_t len)
{
	const struct busdma_run *page = (const struct busdma_run *)context +
	    (uintptr_t)address / PAGE_SIZE % PAGES;
	size_t offset = (uintptr_t)address % PAGE_SIZE;

	(void)len;
	return ((struct busdma_run){ page->physical + offset, page->len - offset });
}

static int
allocate(void *context, const struct busdma_request *request, struct busdma_region *region)
{
	static uint64_t next = 1 << 20;

	(void)context;
	region->pointer = heap_allocate(request->size, PAGE_SIZE);
	region->physical = (next + request->alignment - 1) & ~(request->alignment - 1);
	next = region->physical + request->size;
	return (region->pointer == NULL ? ENOMEM : 0);
}

static void
release(void *context, const struct busdma_region *region, size_t size)
{
	(void)context;
	heap_free(region->pointer, size, PAGE_SIZE);
}

/* A driver's callback is too large to inline, so this one is not inlined either. */
static __attribute__((noipa)) void
loaded(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	(void)arg, (void)error;
	sink = segs[0].ds_addr ^ (uint64_t)nseg;
}

static __attribute__((noipa)) void
buffer_cycles(bus_dma_tag_t tag, bus_dmamap_t map, size_t len, long count)
{
	while (count-- > 0) {
		require(bus_dmamap_load(tag, map, memory, len, loaded, NULL, BUS_DMA_NOWAIT));
		bus_dmamap_sync(tag, map, BUS_DMASYNC_PREWRITE);
		bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTWRITE);
		bus_dmamap_unload(tag, map);
	}
}

static __attribute__((noipa)) void
chain_cycles(bus_dma_tag_t tag, bus_dmamap_t map, struct mbuf *m, long count)
{
	bus_dma_segment_t segs[64] = { { 0, 0 } };
	int nseg = 0;

	while (count-- > 0) {
		require(bus_dmamap_load_mbuf_sg(tag, map, m, segs, &nseg, BUS_DMA_NOWAIT));
		sink = segs[0].ds_addr ^ (uint64_t)nseg;
		bus_dmamap_sync(tag, map, BUS_DMASYNC_PREWRITE);
		bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTWRITE);
		bus_dmamap_unload(tag, map);
	}
}

/* Places the memory above 4 GiB, in one piece or with a gap after each page. */
static bus_dma_tag_t
create_bus(int contiguous)
{
	for (size_t offset = 0; offset < SIZE; offset += PAGE_SIZE) {
		page_table[offset / PAGE_SIZE].physical = (8ULL << 30) + (contiguous ? 1 : 2) * offset;
		page_table[offset / PAGE_SIZE].len = contiguous ? SIZE - offset : PAGE_SIZE;
	}
	return (start_bus((struct busdma_platform){ .context = page_table, .translate = translate,
	    .allocate = allocate, .free = release }));
}

int
main(int argc, char **argv)
{
	static const size_t lengths[] = { 0, 2048, 0, 128 << 10, 1 << 20, 2048 };
	memory = heap_allocate(SIZE, SIZE);
	require(memory == NULL ? ENOMEM : 0);
	memset(memory, 1, SIZE);
	struct mbuf tail = { .m_data = memory + 2 * PAGE_SIZE, .m_len = 460 };
	struct mbuf body = { .m_next = &tail, .m_data = memory + PAGE_SIZE, .m_len = 1000 };
	struct mbuf head = { .m_next = &body, .m_data = memory, .m_len = 54, .m_pkthdr.len = 1514 };
	bus_dma_template_t t;
	bus_dma_tag_t tag;
	bus_dmamap_t map;
	int workload;

	if (argc != 3 || sscanf(argv[1], "W%d", &workload) != 1 || workload < 1 || workload > 5) {
		fprintf(stderr, "usage: cycles W1..W5 COUNT\n");
		return (2);
	}
	bus_dma_template_init(&t, create_bus(workload == 4));
	BUS_DMA_TEMPLATE_FILL(&t, BD_MAXSIZE(1 << 20), BD_NSEGMENTS(64));
	if (workload == 3)
		BUS_DMA_TEMPLATE_FILL(&t, BD_BOUNDARY(4096), BD_MAXSEGSIZE(4096));
	if (workload == 5)
		BUS_DMA_TEMPLATE_FILL(&t, BD_LOWADDR(BUS_SPACE_MAXADDR_32BIT));
	require(bus_dma_template_tag(&t, &tag));
	require(bus_dmamap_create(tag, 0, &map));
	if (workload == 2)
		chain_cycles(tag, map, &head, atol(argv[2]));
	else
		buffer_cycles(tag, map, lengths[workload], atol(argv[2]));
	/* The callback alone hears of EFBIG, and then sees address 0. */
	return (sink == 0 && atol(argv[2]) > 0);
}
