#include "kernel.h"

#define DMA_PHYSICAL (1 << 20)
#define DMA_PAGES 512

static _Alignas(PAGE_SIZE) char heap[16 << 20], dma[DMA_PAGES * PAGE_SIZE];
static char page_taken[DMA_PAGES];
static size_t heap_used;
static int locked;

int heap_blocks, allocations_until_failure = -1;

void *
heap_allocate(size_t size, size_t alignment)
{
	size_t start = (heap_used + alignment - 1) & ~(alignment - 1);

	if (allocations_until_failure-- == 0 || start > sizeof(heap) || size > sizeof(heap) - start)
		return (NULL);
	heap_used = start + size;
	heap_blocks++;
	return (memset(heap + start, 0xaa, size));
}

void
heap_free(void *pointer, size_t size, size_t alignment)
{
	CHECK((uintptr_t)pointer % alignment == 0);
	memset(pointer, 0xdd, size);
	heap_blocks--;
}

static struct busdma_run
translate(void *context, const void *address, size_t len)
{
	size_t in_heap = (uintptr_t)address - (uintptr_t)heap, in_dma = (uintptr_t)address - (uintptr_t)dma;

	(void)context;
	CHECK(len != 0);
	if (in_heap < sizeof(heap))
		return ((struct busdma_run){ HEAP_PHYSICAL + in_heap, sizeof(heap) - in_heap });
	if (in_dma < sizeof(dma))
		return ((struct busdma_run){ DMA_PHYSICAL + in_dma, sizeof(dma) - in_dma });
	return ((struct busdma_run){ 0, 0 });
}

void *
physical_to_virtual(void *context, uint64_t physical)
{
	(void)context;
	if (physical - HEAP_PHYSICAL < sizeof(heap))
		return (heap + (physical - HEAP_PHYSICAL));
	return (physical - DMA_PHYSICAL < sizeof(dma) ? dma + (physical - DMA_PHYSICAL) : NULL);
}

static size_t
pages_for(size_t size)
{
	return ((size - 1) / PAGE_SIZE + 1);
}

static int
allocate(void *context, const struct busdma_request *request, struct busdma_region *region)
{
	static const char all_free[DMA_PAGES];
	size_t count = pages_for(request->size);

	(void)context;
	for (size_t page = 0; count <= DMA_PAGES - page; page++) {
		uint64_t physical = DMA_PHYSICAL + page * PAGE_SIZE;

		if (physical % request->alignment != 0 || physical + request->size - 1 > request->highest ||
		    memcmp(&page_taken[page], all_free, count) != 0)
			continue;
		memset(&page_taken[page], 1, count);
		region->pointer = memset(dma + page * PAGE_SIZE, 0xaa, request->size);
		region->physical = physical;
		region->coherent = (request->flags & (BUS_DMA_COHERENT | BUS_DMA_NOCACHE)) != 0;
		return (0);
	}
	return (ENOMEM);
}

static void
release(void *context, const struct busdma_region *region, size_t size)
{
	(void)context;
	memset(&page_taken[(region->physical - DMA_PHYSICAL) / PAGE_SIZE], 0, pages_for(size));
}

/* Nothing preempts, so there is never anyone to keep out. */
static uintptr_t
lock(void *context)
{
	(void)context;
	CHECK(locked++ == 0);
	return (0x5a);
}

static void
unlock(void *context, uintptr_t saved)
{
	(void)context;
	CHECK(--locked == 0 && saved == 0x5a);
}

struct busdma_platform
plain_platform(void)
{
	return ((struct busdma_platform){ .size = sizeof(struct busdma_platform), .page_size = PAGE_SIZE,
	    .cache_line = 64, .translate = translate, .allocate = allocate, .free = release,
	    .lock = lock, .unlock = unlock });
}
