/*
 * The PHYs' numbers, if you have generated them from your tree. Most drivers that include this use
 * none of them.
 */
#ifndef BUSDMA_KIT_MIIDEVS_H
#define BUSDMA_KIT_MIIDEVS_H

#if __has_include_next(<miidevs.h>)
#include_next <miidevs.h>
#endif

#endif
