/* Loads that wait for bounce space, and the tag's lock. */
#include "rig.h"

#define TIGHT "dma32,bounce-pages=2"

static struct mtx mutex;
static atomic_int lock_calls, unlock_calls;
static bus_dma_tag_t tag;
static bus_dmamap_t hog;
static char *buf;
static struct result results[3];

static void
counting_lock(void *arg, bus_dma_lock_op_t op)
{
	if (op == BUS_DMA_LOCK)
		lock_calls++;
	busdma_lock_mutex(arg, op);
	if (op == BUS_DMA_UNLOCK)
		unlock_calls++;
}

/* Makes `tag`, and takes the whole pool with `hog`. */
static void
exhaust_pool(bus_dma_lock_t *lockfunc)
{
	mtx_init(&mutex, "driver", NULL, MTX_DEF);
	tag = TAG(BD_LOCKFUNC(lockfunc), BD_LOCKFUNCARG(&mutex));
	hog = new_map(tag);
	buf = pages(2);
	OK(LOAD(tag, hog, buf, 2 * PAGE, &results[0], 0));
	results[0].calls = 0;
}

static void
record_locked(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	mtx_assert(&mutex, MA_OWNED);
	record(arg, segs, nseg, error);
}

TEST_ON(TIGHT, a_deferred_callback_runs_between_lock_and_unlock_and_no_other_does)
{
	exhaust_pool(counting_lock);
	bus_dmamap_t map = new_map(tag);
	EQUAL(bus_dmamap_load(tag, map, buf + 1, 100, record_locked, &results[0], 0), EINPROGRESS);
	EQUAL(bus_dmamap_destroy(tag, map), EBUSY);
	CHECK(results[0].calls == 0 && lock_calls == 0);
	bus_dmamap_unload(tag, hog);
	AWAIT(unlock_calls == 1);
	CHECK(results[0].calls == 1 && lock_calls == 1);
	check_sent(tag, map, &results[0], buf + 1, 100);
}

TEST_ON(TIGHT, nowait_fails_instead_of_deferring)
{
	exhaust_pool(busdma_lock_mutex);
	EQUAL(LOAD(tag, new_map(tag), buf, 1, &results[0], BUS_DMA_NOWAIT), ENOMEM);
	CHECK(results[0].calls == 1 && results[0].error == ENOMEM);
}

TEST_ON(TIGHT, waiters_are_served_in_order_so_a_large_one_does_not_starve)
{
	exhaust_pool(busdma_lock_mutex);
	bus_dmamap_t large = new_map(tag), small = new_map(tag);
	EQUAL(LOAD(tag, large, buf, 2 * PAGE, &results[0], 0), EINPROGRESS);
	EQUAL(LOAD(tag, small, buf, 1, &results[1], 0), EINPROGRESS);
	bus_dmamap_unload(tag, hog);
	AWAIT(results[0].calls == 1);
	EQUAL(results[1].calls, 0);
	check_sent(tag, large, &results[0], buf, 2 * PAGE);
	AWAIT(results[1].calls == 1);
	check_sent(tag, small, &results[1], buf, 1);
}

TEST_ON(TIGHT, a_load_that_needs_no_bounce_space_overtakes)
{
	bus_dmamap_t memory_map;
	void *reachable;

	exhaust_pool(busdma_lock_mutex);
	OK(bus_dmamem_alloc(tag, &reachable, 0, &memory_map));
	EQUAL(LOAD(tag, new_map(tag), buf, 1, &results[0], 0), EINPROGRESS);
	bus_dmamap_t map = new_map(tag);
	OK(LOAD(tag, map, reachable, 100, &results[1], 0));
	CHECK(results[0].calls == 0 && results[1].calls == 1 && results[1].error == 0);
	bus_dmamap_unload(tag, map);
	bus_dmamem_free(tag, reachable, memory_map);
}

static __attribute__((noinline)) int
load_from_the_stack(bus_dmamap_t map)
{
	struct memdesc mem = memdesc_vaddr(buf + 7, 70);

	return (bus_dmamap_load_mem(tag, map, &mem, record_locked, &results[1], 0));
}

TEST_ON(TIGHT, a_bio_and_a_short_lived_descriptor_can_wait)
{
	exhaust_pool(busdma_lock_mutex);
	bus_dmamap_t first = new_map(tag), second = new_map(tag);
	struct bio bio = { .bio_data = buf, .bio_bcount = 512 };
	EQUAL(bus_dmamap_load_bio(tag, first, &bio, record_locked, &results[0], 0), EINPROGRESS);
	EQUAL(load_from_the_stack(second), EINPROGRESS);
	bus_dmamap_unload(tag, hog);
	AWAIT(results[1].calls == 1);
	check_sent(tag, first, &results[0], buf, 512);
	check_sent(tag, second, &results[1], buf + 7, 70);
}

TEST_ON(TIGHT, unloading_cancels_a_callback_that_is_waiting_for_the_lock)
{
	exhaust_pool(counting_lock);
	bus_dmamap_t map = new_map(tag);
	mtx_lock(&mutex);
	EQUAL(LOAD(tag, map, buf, 1, &results[0], 0), EINPROGRESS);
	bus_dmamap_unload(tag, hog);
	AWAIT(lock_calls == 1);
	bus_dmamap_unload(tag, map);
	mtx_unlock(&mutex);
	AWAIT(unlock_calls == 1);
	EQUAL(results[0].calls, 0);
	OK(LOAD(tag, map, buf, 2 * PAGE, &results[0], BUS_DMA_NOWAIT));
}

static void
slow_lock(void *arg, bus_dma_lock_op_t op)
{
	counting_lock(arg, op);
	if (op == BUS_DMA_LOCK)
		nap(50);
}

/* Makes a tag on `own`, which this locks, and leaves a cancelled load's callback on its way in. */
static bus_dma_tag_t
cancel_late(bus_dma_lock_t *lockfunc, struct mtx *own)
{
	bus_dma_tag_t doomed;
	bus_dmamap_t map;

	mtx_init(own, "doomed", NULL, MTX_DEF);
	OK(bus_dma_tag_create(PARENT, 1, 0, BUS_SPACE_MAXADDR, BUS_SPACE_MAXADDR, NULL, NULL, PAGE, 1,
	    PAGE, 0, lockfunc, own, &doomed));
	OK(bus_dmamap_create(doomed, 0, &map));
	mtx_lock(own);
	EQUAL(LOAD(doomed, map, buf, 1, &results[0], 0), EINPROGRESS);
	bus_dmamap_unload(tag, hog);
	AWAIT(lockfunc == busdma_lock_mutex || lock_calls == 1);
	bus_dmamap_unload(doomed, map);
	OK(bus_dmamap_destroy(doomed, map));
	return (doomed);
}

TEST_ON(TIGHT, a_lock_of_the_drivers_own_can_be_freed_once_its_tag_is_destroyed)
{
	struct mtx own;

	exhaust_pool(busdma_lock_mutex);
	bus_dma_tag_t doomed = cancel_late(slow_lock, &own);
	mtx_unlock(&own);
	destroy_patiently(doomed);
	EQUAL(unlock_calls, 1);
	mtx_destroy(&own);
}

TEST_ON(TIGHT, a_tag_stays_busy_while_its_lock_function_cannot_return)
{
	struct mtx own;

	exhaust_pool(busdma_lock_mutex);
	bus_dma_tag_t doomed = cancel_late(counting_lock, &own);
	EQUAL(bus_dma_tag_destroy(doomed), EBUSY);
	mtx_unlock(&own);
	destroy_patiently(doomed);
	EQUAL(unlock_calls, 1);
	mtx_destroy(&own);
}

/* A late use of the mutex would panic. */
TEST_ON(TIGHT, a_mutex_can_be_freed_before_or_after_its_tag_held_or_not)
{
	exhaust_pool(busdma_lock_mutex);
	for (int i = 0; i < 300; i++) {
		struct mtx *own = malloc(sizeof(*own));
		bus_dma_tag_t doomed = cancel_late(busdma_lock_mutex, own);

		if (i % 2 == 0)
			mtx_unlock(own);
		if (i % 3 == 0)
			OK(bus_dma_tag_destroy(doomed));
		mtx_destroy(own);
		free(own);
		if (i % 3 != 0)
			OK(bus_dma_tag_destroy(doomed));
		OK(LOAD(tag, hog, buf, 2 * PAGE, &results[1], BUS_DMA_NOWAIT));
	}
	EQUAL(results[0].calls, 0);
}

static bus_dmamap_t last_map;

static void
destroy_everything(void *doomed, bus_dma_segment_t *segs, int nseg, int error)
{
	(void)segs, (void)nseg;
	OK(error);
	bus_dmamap_unload(doomed, last_map);
	OK(bus_dmamap_destroy(doomed, last_map));
	OK(bus_dma_tag_destroy(doomed));
}

TEST_ON(TIGHT, a_deferred_callback_can_destroy_its_map_and_tag)
{
	bus_dma_tag_t doomed;

	exhaust_pool(busdma_lock_mutex);
	OK(bus_dma_tag_create(PARENT, 1, 0, BUS_SPACE_MAXADDR, BUS_SPACE_MAXADDR, NULL, NULL, PAGE, 1,
	    PAGE, 0, counting_lock, &mutex, &doomed));
	OK(bus_dmamap_create(doomed, 0, &last_map));
	EQUAL(bus_dmamap_load(doomed, last_map, buf, 1, destroy_everything, doomed, 0), EINPROGRESS);
	bus_dmamap_unload(tag, hog);
	AWAIT(unlock_calls == 1);
}

TEST_ON(TIGHT, a_deferred_callback_can_change_its_segments)
{
	exhaust_pool(counting_lock);
	bus_dmamap_t map = new_map(tag);
	EQUAL(bus_dmamap_load(tag, map, buf, 100, record_and_scribble, &results[0], 0), EINPROGRESS);
	bus_dmamap_unload(tag, hog);
	AWAIT(unlock_calls == 1);
	check_sent(tag, map, &results[0], buf, 100);
}

static void
finish_at_once(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	(void)segs, (void)nseg;
	OK(error);
	bus_dmamap_unload(tag, arg);
	results[0].calls++;
	wakeup(arg);
}

static void
load_often(void *map)
{
	for (int i = 0; i < 300; i++) {
		mtx_lock(&mutex);
		int error = bus_dmamap_load(tag, map, buf, 2 * PAGE, finish_at_once, map, 0);
		OK(error == EINPROGRESS ? msleep(map, &mutex, 0, "load", 0) : error);
		mtx_unlock(&mutex);
	}
}

TEST_ON(TIGHT, each_callback_runs_once_while_space_comes_and_goes)
{
	struct thread *td;

	exhaust_pool(busdma_lock_mutex);
	OK(kthread_add(load_often, new_map(tag), NULL, &td, 0, 0, "loader"));
	while (results[0].calls < 300) {
		bus_dmamap_unload(tag, hog);
		(void)LOAD(tag, hog, buf, 1, &results[1], BUS_DMA_NOWAIT);
	}
	OK(kthread_join(td, 0));
	EQUAL(results[0].calls, 300);
}

CASE(the_default_lock_panics_when_a_deferred_callback_is_due, TIGHT, "dflt_lock")
{
	exhaust_pool(NULL);
	bus_dmamap_t map = new_map(tag);
	EQUAL(LOAD(tag, map, buf, 1, &results[0], 0), EINPROGRESS);
	FINDING("deferred-without-lock", __LINE__ - 1);
	bus_dmamap_unload(tag, hog);
	AWAIT(results[0].calls != 0);
}

TEST_ON(TIGHT, under_strict_order_no_load_overtakes_but_memory_can_be_allocated)
{
	bus_dmamap_t memory_map;
	void *reachable;

	exhaust_pool(busdma_lock_mutex);
	bus_dma_tag_t strict = TAG(BD_FLAGS(BUS_DMA_STRICT_ORDER), BD_LOCKFUNC(busdma_lock_mutex),
	    BD_LOCKFUNCARG(&mutex));
	bus_dmamap_t first = new_map(strict), second = new_map(strict);
	EQUAL(LOAD(strict, first, buf, 1, &results[0], 0), EINPROGRESS);
	OK(bus_dmamem_alloc(strict, &reachable, BUS_DMA_ZERO, &memory_map));
	OK(LOAD(strict, memory_map, reachable, 100, &results[2], BUS_DMA_NOWAIT));
	bus_dmamap_unload(strict, memory_map);
	EQUAL(LOAD(strict, second, reachable, 100, &results[1], BUS_DMA_NOWAIT), ENOMEM);
	EQUAL(LOAD(strict, second, reachable, 100, &results[1], 0), EINPROGRESS);
	bus_dmamap_unload(tag, hog);
	AWAIT(results[1].calls == 1);
	EQUAL(results[0].calls, 1);
	mtx_lock(&mutex);
	check_sent(strict, first, &results[0], buf, 1);
	check_sent(strict, second, &results[1], reachable, 100);
	mtx_unlock(&mutex);
	bus_dmamem_free(strict, reachable, memory_map);
}
