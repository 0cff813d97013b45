//! Serialises our operators, so that plans can be sent to workers.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use prost::Message;
use thresher_common::plan::{Plan, StepExec};

use crate::error::internal_error;
use crate::workarounds::{RecursionNode, SmallExec};

/// No protobuf message starts with a byte below 8, so these tags distinguish our operators from Ballista's.
const STEP_TAG: u8 = 0;
const RECURSION_TAG: u8 = 1;
const SMALL_TAG: u8 = 2;

#[derive(Debug, Default)]
pub struct Codec(BallistaPhysicalExtensionCodec);

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        if let [RECURSION_TAG, encoded @ ..] = bytes {
            return RecursionNode::decode(encoded).map_err(internal_error)?.into_plan(inputs, context, self);
        }
        // It matters only while a plan is cut into stages.
        if let ([SMALL_TAG], [input]) = (bytes, inputs) {
            return Ok(input.clone());
        }
        let [STEP_TAG, json @ ..] = bytes else { return self.0.try_decode(bytes, inputs, context, converter) };
        let input = inputs.first().ok_or_else(|| internal_datafusion_err!("a step has one input"))?;
        let description = serde_json::from_slice(json).map_err(internal_error)?;
        Ok(StepExec::from_description(Arc::new(description), input.clone()))
    }

    fn try_encode(
        &self,
        plan: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if let Some(encoded) = RecursionNode::from_plan(&plan, self)? {
            bytes.push(RECURSION_TAG);
            return encoded.encode(bytes).map_err(internal_error);
        }
        if plan.is::<SmallExec>() {
            bytes.push(SMALL_TAG);
            return Ok(());
        }
        let Some(step) = plan.downcast_ref::<StepExec>() else { return self.0.try_encode(plan, bytes, converter) };
        bytes.push(STEP_TAG);
        serde_json::to_writer(bytes, &step.description).map_err(internal_error)
    }
}
