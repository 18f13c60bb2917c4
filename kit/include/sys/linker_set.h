/* Sets of pointers that the linker gathers. */
#ifndef BUSDMA_KIT_SYS_LINKER_SET_H
#define BUSDMA_KIT_SYS_LINKER_SET_H

#include <sys/cdefs.h>

#define DATA_SET(set, symbol) \
	static const void *set##_has_##symbol __used __attribute__((__section__("set_" #set))) = &(symbol)
#define TEXT_SET DATA_SET
/* An empty set has no section, and its two ends are then NULL. */
#define SET_DECLARE(set, type) \
	extern type *__start_set_##set[] __attribute__((__weak__)), *__stop_set_##set[] __attribute__((__weak__))
#define SET_BEGIN(set) (&__start_set_##set[0])
#define SET_LIMIT(set) (&__stop_set_##set[0])
#define SET_COUNT(set) (SET_LIMIT(set) - SET_BEGIN(set))
#define SET_ITEM(set, index) (SET_BEGIN(set)[index])
#define SET_FOREACH(item, set) for ((item) = SET_BEGIN(set); (item) < SET_LIMIT(set); (item)++)

#endif
