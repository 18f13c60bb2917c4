/* The freestanding library's port to the machine: a one-level page table, a spin lock and no device. */
#include <string.h>

#include <busdma/port.h>

#include "machine.h"

/* The first half holds drivers' buffers, and the second is for allocate. */
#define PAGES ((size_t)1 << 16)
#define HALF (PAGES / 2 * PAGE_SIZE)
#define LOW_MEMORY ((uint64_t)128 << 20)
/* The step from a page's frame to the next page's, in pairs of frames, and its inverse modulo PAGES / 2. */
#define SCATTER 7919
#define GATHER 20495

static uint64_t page_table[PAGES];
static char *ram;
static size_t ram_taken, ram_allocated;
static int callbacks_ready;
static struct { _Alignas(128) atomic_bool locked; } pool;

static void *
heap_allocate(size_t size, size_t alignment)
{
	if (alignment <= _Alignof(max_align_t))
		return (malloc(size));
	return (aligned_alloc(alignment, (size + alignment - 1) & ~(alignment - 1)));
}

static void
heap_free(void *pointer, size_t size, size_t alignment)
{
	(void)size, (void)alignment;
	free(pointer);
}

static void
host_panic(const char *message)
{
	fprintf(stderr, "%s\n", message);
	abort();
}

static struct busdma_run
translate(void *context, const void *address, size_t len)
{
	uint64_t frame = ((const uint64_t *)context)[(uintptr_t)address / PAGE_SIZE % PAGES];
	size_t within = (uintptr_t)address % PAGE_SIZE;

	(void)len;
	return ((struct busdma_run){ frame | within, PAGE_SIZE - within });
}

static void *
to_virtual(void *context, uint64_t physical)
{
	(void)context;
	/* Low memory starts HALF bytes up, just as it does in `ram`. */
	if (physical < BELOW_4G)
		return (ram + physical);
	return (ram + physical / (2 * PAGE_SIZE) * GATHER % (PAGES / 2) * PAGE_SIZE + physical % PAGE_SIZE);
}

/* A stack: only the latest allocation can be given back. */
static int
allocate(void *context, const struct busdma_request *request, struct busdma_region *region)
{
	size_t alignment = request->alignment > PAGE_SIZE ? request->alignment : PAGE_SIZE;
	size_t at = (ram_allocated + alignment - 1) & ~(alignment - 1);

	(void)context;
	if (at + request->size > HALF)
		return (ENOMEM);
	ram_allocated = at + request->size;
	region->pointer = ram + HALF + at;
	region->physical = LOW_MEMORY + at;
	return (0);
}

static void
release(void *context, const struct busdma_region *region, size_t size)
{
	(void)context;
	if (region->physical - LOW_MEMORY + size == ram_allocated)
		ram_allocated -= size;
}

static uintptr_t
lock(void *context)
{
	(void)context;
	spin_lock(&pool.locked);
	return (0);
}

static void
unlock(void *context, uintptr_t saved)
{
	(void)context, (void)saved;
	spin_unlock(&pool.locked);
}

static void
maintain(void *context, enum busdma_cache_op op, uint64_t physical, size_t len)
{
	(void)context, (void)op, (void)physical, (void)len;
}

static void
deferred_ready(void *context)
{
	(void)context;
	callbacks_ready = 1;
}

void
run_deferred(bus_dma_tag_t dmat)
{
	if (callbacks_ready) {
		callbacks_ready = 0;
		busdma_run_deferred(dmat);
	}
}

char *
ram_take(size_t len)
{
	ram_taken += len;
	return (memset(ram + ram_taken - len, 1, len));
}

vm_page_t
page_of(const char *address)
{
	vm_page_t page = zeroed(1, sizeof(*page));

	page->phys_addr = translate(page_table, address, PAGE_SIZE).physical;
	return (page);
}

bus_dma_tag_t
boot(uint64_t first_frame, size_t bounce_pages, int cached)
{
	const struct busdma_host host = { .size = sizeof(host), .malloc = heap_allocate,
		.free = heap_free, .panic = host_panic };
	const struct busdma_platform platform = { .size = sizeof(platform), .context = page_table,
		.page_size = PAGE_SIZE, .cache_line = 64, .bounce_pages = bounce_pages,
		.translate = translate, .to_virtual = to_virtual, .allocate = allocate, .free = release,
		.lock = lock, .unlock = unlock, .maintain = cached ? maintain : NULL,
		.deferred_ready = deferred_ready };
	bus_dma_tag_t root = NULL;

	ram = heap_allocate(2 * HALF, 2 * HALF);
	require(ram == NULL ? ENOMEM : 0);
	for (size_t page = 0; page < PAGES / 2; page++) {
		page_table[page] = first_frame + page * SCATTER % (PAGES / 2) * 2 * PAGE_SIZE;
		page_table[PAGES / 2 + page] = LOW_MEMORY + page * PAGE_SIZE;
	}
	require(busdma_host_init(&host));
	require(busdma_bus_create(&platform, &root));
	return (root);
}
