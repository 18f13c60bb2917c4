/* The one kind of interface that the kit has. */
#ifndef BUSDMA_KIT_NET_IF_TYPES_H
#define BUSDMA_KIT_NET_IF_TYPES_H

#define IFT_ETHER 0x6

#endif
