/* mtx_pool(9). */
#include <sys/mutex.h>

static struct mtx_pool {
	struct mtx mutexes[61];
} sleep_pool;

struct mtx_pool *mtxpool_sleep = &sleep_pool;

__attribute__((__constructor__(101))) static void
init_mutexes(void)
{
	for (size_t i = 0; i < nitems(sleep_pool.mutexes); i++)
		mtx_init(&sleep_pool.mutexes[i], "sleep mtxpool", NULL, MTX_DEF);
}

struct mtx *
mtx_pool_find(struct mtx_pool *pool, const void *address)
{
	return (&pool->mutexes[(uintptr_t)address % nitems(pool->mutexes)]);
}
