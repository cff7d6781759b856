//! A Protobuf codec that reads from a slice and writes to a vector. It gives the same bytes as
//! tonic's own, but faster: through tonic's buffers, each byte of a small field costs a call.

use std::marker::PhantomData;

use prost::Message;
use prost::bytes::{Buf, BufMut};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

pub struct SliceCodec<Out, In>(PhantomData<(Out, In)>);

impl<Out, In> Default for SliceCodec<Out, In> {
    fn default() -> Self {
        SliceCodec(PhantomData)
    }
}

impl<Out, In> Codec for SliceCodec<Out, In>
where
    Out: Message + 'static,
    In: Message + Default + 'static,
{
    type Encode = Out;
    type Decode = In;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<Out: Message, In> Encoder for SliceCodec<Out, In> {
    type Item = Out;
    type Error = Status;

    fn encode(&mut self, message: Out, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&message.encode_to_vec());
        Ok(())
    }
}

impl<Out, In: Message + Default> Decoder for SliceCodec<Out, In> {
    type Item = In;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<In>, Status> {
        let bytes = buffer.copy_to_bytes(buffer.remaining());
        let message = In::decode(&bytes[..]).map_err(|error| Status::internal(error.to_string()));
        message.map(Some)
    }
}
