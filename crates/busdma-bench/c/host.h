/* The heap and the spin lock of the benchmarks' machines. */
#ifndef BENCH_HOST_H
#define BENCH_HOST_H

#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#include <busdma/port.h>

static _Alignas(128) atomic_bool pool_locked;

static inline void
require(int error)
{
	if (error != 0) {
		fprintf(stderr, "error %d\n", error);
		exit(1);
	}
}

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

static inline void
spin_lock(atomic_bool *locked)
{
	while (atomic_exchange_explicit(locked, 1, memory_order_acquire)) {
		while (atomic_load_explicit(locked, memory_order_relaxed)) {
		}
	}
}

static inline void
spin_unlock(atomic_bool *locked)
{
	atomic_store_explicit(locked, 0, memory_order_release);
}

static uintptr_t
pool_lock(void *context)
{
	(void)context;
	spin_lock(&pool_locked);
	return (0);
}

static void
pool_unlock(void *context, uintptr_t saved)
{
	(void)context, (void)saved;
	spin_unlock(&pool_locked);
}

/* Starts the library, and makes a bus of a platform that has only its memory filled in. */
static bus_dma_tag_t
start_bus(struct busdma_platform platform)
{
	const struct busdma_host host = { .size = sizeof(host), .malloc = heap_allocate,
		.free = heap_free, .panic = host_panic };
	bus_dma_tag_t root = NULL;

	platform.size = sizeof(platform);
	platform.page_size = PAGE_SIZE;
	platform.cache_line = 64;
	platform.lock = pool_lock;
	platform.unlock = pool_unlock;
	require(busdma_host_init(&host));
	require(busdma_bus_create(&platform, &root));
	return (root);
}

#endif
