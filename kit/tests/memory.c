/* malloc(9) and zone(9). */
#include "rig.h"

#include <vm/uma.h>

TEST(a_block_is_aligned_to_its_size_and_keeps_its_bytes_as_it_grows)
{
	char *block = malloc(2000, M_TEMP, M_WAITOK | M_ZERO), *hosts = malloc(1);

	CHECK((uintptr_t)block % 2048 == 0 && block[1999] == 0);
	block[5] = 'x';
	block = realloc(block, 9000, M_TEMP, M_WAITOK);
	CHECK((uintptr_t)block % PAGE == 0 && block[5] == 'x');
	free(block, M_TEMP);
	free(hosts);
}

TEST_ON("direct,fail-nth=2", only_an_allocation_that_cannot_wait_is_made_to_fail)
{
	(void)DEVICE;
	for (int nth = 1; nth <= 3; nth++) {
		void *sure = malloc(8, M_TEMP, M_WAITOK), *unsure = malloc(8, M_TEMP, M_NOWAIT);

		CHECK(sure != NULL && (unsure == NULL) == (nth == 2));
		free(sure, M_TEMP);
		free(unsure, M_TEMP);
	}
}

TEST(an_allocation_that_may_wait_is_a_finding_under_any_mutex_but_giant)
{
	(void)DEVICE;
	mtx_lock(&Giant);
	free(malloc(8, M_TEMP, M_WAITOK), M_TEMP);
	mtx_pool_lock(mtxpool_sleep, NULL);
	free(malloc(8, M_TEMP, M_NOWAIT), M_TEMP);
	free(malloc(8, M_TEMP, M_WAITOK), M_TEMP);
	FINDING("sleep-under-lock", __LINE__ - 1);
	mtx_pool_unlock(mtxpool_sleep, NULL);
	mtx_unlock(&Giant);
}

TEST_PANICS("has been freed already", a_second_free_panics)
{
	void *block = malloc(8, M_TEMP, M_WAITOK);

	free(block, M_TEMP);
	free(block, M_TEMP);
}

static int
construct(void *item, int size, void *arg, int flags __unused)
{
	memset(item, 'c', (size_t)size);
	return (arg == NULL ? 0 : EINVAL);
}

static void
destruct(void *item, int size __unused, void *arg)
{
	*(char *)arg = *(const char *)item;
}

TEST(a_zone_runs_its_constructor_and_destructor)
{
	uma_zone_t zone = uma_zcreate("items", 24, construct, destruct, NULL, NULL, UMA_ALIGN_CACHE, 0);
	void *item = uma_zalloc(zone, M_WAITOK);
	char seen = 0;

	CHECK((uintptr_t)item % CACHE_LINE_SIZE == 0 && uma_zalloc_arg(zone, zone, M_NOWAIT) == NULL);
	uma_zfree_arg(zone, item, &seen);
	EQUAL(seen, 'c');
	uma_zfree_arg(zone, uma_zalloc(zone, M_WAITOK | M_ZERO), &seen);
	EQUAL(seen, 0);
	uma_zdestroy(zone);
}

static int
note_size(void *item __unused, int size, void *arg, int flags __unused)
{
	*(int *)arg = size;
	return (0);
}

TEST(a_constructor_is_told_the_size_that_was_asked_for)
{
	uma_zone_t zone = uma_zcreate("items", 24, note_size, NULL, NULL, NULL, UMA_ALIGN_CACHE, 0);
	int size = 0;

	uma_zfree(zone, uma_zalloc_arg(zone, &size, M_WAITOK));
	EQUAL(size, 24);
	uma_zdestroy(zone);
}
